"""A local folder, served safely. Every server stands on this, and it knows no protocol.

- No escape: a `Medium` opens its root anew for each request, and from there `items` takes one name
  at a time and follows no link. Only files and folders can be reached.
- Case: the server gives the function under which two spellings are one name.
- Durable writes: closing a `DurableFile`, and all of `placing`, return once the disk has it.

Everything here may block, so call it through `canfs.disk`. A refusal is an `OSError` with an errno,
like the kernel's own, and each server turns that into its protocol's code in one place.
"""
