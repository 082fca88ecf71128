"""Use an ISOBUS file server (ISO 11783-13) from trio, or be one.

async with canfs.connect("can0") as tractor:
    await tractor.write("/field.xml", b"<ISO11783_TaskData/>")
"""

from typing import TYPE_CHECKING

__all__ = ["Connection", "Entry", "File", "connect", "serve"]

if TYPE_CHECKING:
    from canfs.library import Connection, Entry, File, connect, serve
else:
    # Loaded on first use: every command imports this package, and most need little of it.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'canfs' has no attribute {name!r}")
        from canfs import library

        return getattr(library, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
