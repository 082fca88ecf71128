"""A Psion as a `Source`, and each of its drives as a `Store`."""
