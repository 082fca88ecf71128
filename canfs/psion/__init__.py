"""The Psion Link Protocol: a handheld's drives over a serial cable.

    client ─ RFSV ─ NCP ─ link ══ cable ══ link ─ NCP ─ RFSV ─ server ─ folder

The link numbers frames and repeats them until they are acknowledged. NCP carries messages over it
on channels, and one channel leads to RFSV, the file service. Both are in `protocol/`, without I/O
and alike for both ends; a `Station` runs them on a port.

So while a link stands, each request arrives exactly once, and nothing above it repeats anything.
When it falls, whether to a pulled cable or a reset, the device forgets every open file and the last
request may or may not have been carried out. All of the client's recovery is about that one event.
"""
