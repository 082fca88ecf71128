"""File semantics over a weak store."""
