"""The public API, which `canfs` exports, and the resumable transfers built on it."""

from canfs.library.connection import Connection, Entry
from canfs.library.file import File
from canfs.library.roles import connect, serve

__all__ = ["Connection", "Entry", "File", "connect", "serve"]
