"""A FAT-like volume in memory. Tests reach it by paths with `/`, behind the clients' backs."""

import math
import time
from dataclasses import dataclass, field

PAGE = 4096


@dataclass
class Content:
    """Bytes in pages, so that a file of gigabytes that is mostly zeros costs nothing."""

    size: int = 0
    pages: dict = field(default_factory=dict)

    def copy(self):
        return Content(self.size, dict(self.pages))

    def read(self, offset, count):
        end = min(offset + count, self.size)
        if end <= offset:
            return b""
        numbers = range(offset // PAGE, (end - 1) // PAGE + 1)
        whole = b"".join(self.pages.get(number, b"").ljust(PAGE, b"\0") for number in numbers)
        return whole[offset % PAGE :][: end - offset]

    def write(self, offset, data):
        done = 0
        while done < len(data):
            number, start = divmod(offset + done, PAGE)
            part = data[done : done + PAGE - start]
            page = self.pages.get(number, b"").ljust(start, b"\0")
            self.pages[number] = page[:start] + part + page[start + len(part) :]
            done += len(part)
        self.size = max(self.size, offset + len(data))


@dataclass(eq=False)
class Item:
    """A folder has `children`, a file `content`."""

    name: str
    stamp: float
    children: dict | None = None
    content: Content = field(default_factory=Content)
    read_only: bool = False
    hidden: bool = False
    saved: Content | None = None
    """The content at the last Close, while there are changes since."""
    is_new: bool = False
    """Created, and never closed yet."""

    @property
    def is_folder(self):
        return self.children is not None

    @property
    def listed_size(self):
        """As on FAT, the folder learns a file's size only at Close."""
        return len(self.children) if self.is_folder else (self.saved or self.content).size

    def will_change(self):
        self.saved = self.saved or self.content.copy()

    def walk(self):
        yield self
        for child in (self.children or {}).values():
            yield from child.walk()


class Stick:
    def __init__(self, name="E82C-0533", files=None, capacity=None, removable=True):
        self.name = name
        self.capacity = capacity
        """Bytes; None is a large stick that never fills."""
        self.removable = removable
        self.write_protected = False
        self.now = time.time
        self.key = str.upper
        self.root = Item(name, 0, {})
        for path, data in (files or {}).items():
            self.put(path, data)

    def fit(self, now, key):
        """Take on a terminal's clock, and its idea of which names are the same."""
        self.now, self.key = now, key
        for item in list(self.root.walk()):
            if item.is_folder:
                item.children = {key(child.name): child for child in item.children.values()}

    @property
    def used(self):
        return sum(item.content.size for item in self.root.walk())

    @property
    def free(self):
        return math.inf if self.capacity is None else max(self.capacity - self.used, 0)

    def find(self, path):
        """The item at a path, given as text or as a sequence of names, or None."""
        item = self.root
        for name in _names(path):
            item = (item.children or {}).get(self.key(name))
            if item is None:
                return None
        return item

    def mkdir(self, path):
        item = self.root
        for name in _names(path):
            item = item.children.setdefault(self.key(name), Item(name, self.now(), {}))
            if not item.is_folder:
                raise NotADirectoryError(path)
        return item

    def link(self, path, item):
        *parents, item.name = _names(path)
        self.mkdir(parents).children[self.key(item.name)] = item
        return item

    def put(self, path, data, *, stamp=None, size=0, **flags):
        """Make a file, or with None for data a folder. Zeros fill the file up to `size`."""
        if data is None:
            return self.mkdir(path)
        item = self.find(path) or self.link(path, Item("", 0))
        item.stamp = self.now() if stamp is None else stamp
        item.content = Content(size)
        item.content.write(0, data)
        vars(item).update(flags)
        return item

    def get(self, path, offset=0, count=2**32):
        item = self.find(path)
        if item is None:
            raise FileNotFoundError(path)
        return item.content.read(offset, count)

    def delete(self, path):
        *parents, name = _names(path)
        return self.find(parents).children.pop(self.key(name))

    def tree(self):
        """Every path, with a file's bytes or None for a folder."""
        return dict(_paths(self.root, ""))

    def roll_back(self, keep="nothing"):
        """Lose power. Of the changes not yet closed, `keep` "nothing", "everything", or the
        "clusters": then files stay created, emptied or overwritten, but have not grown."""
        for folder in [item for item in self.root.walk() if item.is_folder]:
            for key, item in list(folder.children.items()):
                if item.is_new and keep == "nothing":
                    del folder.children[key]
                elif item.saved and keep == "nothing":
                    item.content = item.saved
                elif item.saved and keep == "clusters":
                    item.content.size = min(item.content.size, item.saved.size)
                item.saved, item.is_new = None, False


def _names(path):
    return [name for name in path.split("/") if name] if isinstance(path, str) else list(path)


def _paths(folder, prefix):
    for item in folder.children.values():
        if item.is_folder:
            yield prefix + item.name, None
            yield from _paths(item, f"{prefix}{item.name}/")
        else:
            yield prefix + item.name, item.content.read(0, item.content.size)
