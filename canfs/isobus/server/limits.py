"""How much clients can make the server hold. docs/serving.md states these."""

MAX_CLIENTS = 254
MAX_HANDLES = 255
MAX_HANDLES_PER_CLIENT = 32
MAX_LISTED_PER_CLIENT = 250_000
"""Entries in all of a client's open listings."""
MAX_PATH_DEPTH = 64
MAX_TREE_DEPTH = 128
"""Levels below a folder that is copied, moved or deleted."""
REMOVAL_MINUTES = 1
