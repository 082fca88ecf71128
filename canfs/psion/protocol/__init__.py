"""The protocol as data and state machines. Nothing here does I/O or reads a clock."""
