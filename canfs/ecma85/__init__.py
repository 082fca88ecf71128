"""ECMA-85, the Virtual File Protocol: whole files by name, over a small TCP carrier.

`codes`, `parameters`, `messages`, `carrier` and `machine` are the protocol, with no I/O. `line`
joins a machine to a socket. `client` is the Primary; `server` and `session` are the Secondary, over
a `filestore`. Once a transfer begins the two are only Sender and Receiver, and both run `flow`
between the line and one of the `ends`.

A restart is safe because each side keeps a bookmark, and they go on from the lower of the two. The
Receiver's moves up once the data is on its disk, and the Sender's once that is acknowledged. The
Sender's falls to zero when its file changes. So whichever side dies, and when, both hold the same
bytes below the lower mark. The Receiver gives the file its name only when it is whole.

Numbers in brackets are the standard's clauses and tables. docs/ecma-85.md lists what had to be
reconstructed.
"""
