"""How much clients can make the server hold. docs/serving.md states these, and `MAX_TREE_DEPTH`."""

MAX_CLIENTS = 254
MAX_HANDLES = 255
MAX_HANDLES_PER_CLIENT = 32
MAX_LISTED_PER_CLIENT = 250_000
"""Entries in all of a client's open listings."""
MAX_PATH_DEPTH = 64
REMOVAL_MINUTES = 1
