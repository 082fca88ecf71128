"""Giving a file or folder its name, so that what had the name stays whole until then."""

import errno
import os
import secrets
from contextlib import ExitStack

from canfs.folder.items import Folder, Item
from canfs.folder.trees import remove_tree


def spare_name() -> str:
    """For work in progress. It is a valid 8.3 name, since the folder may take no other."""
    return f"~{secrets.token_hex(4)[:7].upper()}.TMP"


def is_same_entry(item: Item, other: Item) -> bool:
    """Two spellings of one name, as opposed to two hard links. On FAT `a.` spells `a` too."""
    folds = (item.folder.fold or str, str.casefold)  # the medium may fold where the server does not
    if (
        all(fold(item.name) != fold(other.name) for fold in folds)
        and item.identity != other.identity
    ):
        return False
    if item.folder.item().identity != other.folder.item().identity:
        return False
    return item.name == other.name or not {item.name, other.name} <= set(item.folder.names())


def try_rename(item: Item, folder: Folder, name: str, old: Item | None) -> bool:
    """False, with nothing changed, if it would have to cross file systems."""
    if old and old.identity == item.identity and item.status.st_nlink > 1 and not item.is_dir:
        # rename() would leave two hard links as they are.
        os.unlink(item.name, dir_fd=item.folder.fd)
        return True
    try:
        put_in_place(item, folder, name, old)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        return False
    return True


def put_in_place(item: Item, folder: Folder, name: str, old: Item | None) -> None:
    """Give `item` its place. A file replaces a file in one step; all else is set aside first."""
    if old is None:
        item.folder.rename(item.name, folder, name)
    elif not item.is_dir and not old.is_dir:
        item.folder.rename(item.name, folder, old.name)
        respell(folder, old.name, name)
    else:
        aside = spare_name()
        with ExitStack() as undo:
            folder.rename(old.name, folder, aside)
            undo.callback(folder.rename, aside, folder, old.name)
            item.folder.rename(item.name, folder, name)
            undo.pop_all()
        remove_tree(folder.item(aside))
    folder.sync()


def respell(folder: Folder, old: str, new: str) -> None:
    if old == new:
        return
    folder.rename(old, folder, new)
    if new not in folder.names():  # FAT takes both spellings for one name, and does nothing
        aside = spare_name()
        folder.rename(old, folder, aside)
        try:
            folder.rename(aside, folder, new)
        except OSError:
            folder.rename(aside, folder, old)
            raise
