"""What we changed and the store has not.

Each change belongs to a node, a file or folder that knows both where programs see it and where the
store has it. Changes name nodes and never paths, so those that a later one makes pointless can be
dropped without disturbing the rest. A node also holds the version of the store's file that its
changes expect.

`overlay` alters all this, one event at a time and without I/O. A queue feeds it those events:
`queue` from memory, making callers wait for the store, and `spool` through a journal, whose replay
calls the same methods again.
"""
