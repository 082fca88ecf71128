"""What `canfs mount` sets up behind FUSE, with its own files in one folder."""

from canfs.vfs.filesystem import Options, open_filesystem


def open_mount(source, home, *, spool=False, cache=True, **options):
    folders = {
        "state_dir": home / "state",
        "cache_dir": home / "cache" if cache else None,
        "spool_dir": home / "spool" if spool else None,
    }
    return open_filesystem(source, Options(**folders | options))
