"""A backup of one volume that never destroys what it has fetched. It only reads from the server.

    FOLDER/latest/          the volume's files, with their stamps
    FOLDER/replaced/TIME/   what left `latest` in the run at that time
    FOLDER/last-complete    when a run last had everything
    FOLDER/.canfs/          the lock, `state.json`, and the parts of files on their way

The files are their own index: one is current if its size and time are the server's. The state adds
only reasons for doubt, and where the parts belong. So each step is a rename or a link, and may be
the last before a power cut, as long as a doubt is saved before the step that it is about.

`plan` compares a listing with `latest`, `run` carries that out, and `folder` keeps the disk.
Bytes are deleted in two cases alone: another file here begins with them all, or the user's `keep`
has run out, as `ages` counts it.
"""
