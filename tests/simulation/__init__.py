"""The whole stack under seeded faults, checked against what docs/promises.md says.

A seed picks a `world`: a machine with its sticks and its clock (`tractors`, `psions`), perhaps a
second stick or tractor, and a few `programs`. They run through each `life` of the mount, while
`faults` strike. The far side acts too: it appends, edits, replaces and deletes.

Each program judges the answers that it gets at once, and the sticks at the end, by the `model`.
`circumstances` says what the mount could have known at a moment. A wrong byte is never excused by
them; only an error, or a spool's old knowledge, is.

The far side keeps out of three things that no client could notice: it changes no file that is open
for writing, none within the 2 s stamp of our own write, and none in the middle of one call.
"""
