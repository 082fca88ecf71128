"""The nodes of one medium and their changes, in order.

The events (`add`, `grow`, `begin`, `finish` and `drop`) decide nothing by name, by time or by who
has a file open, so that a journal's replay comes to the same state.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from canfs.store import Entry, Path
from canfs.vfs.metadata import Metadata
from canfs.vfs.pending.changes import CONTENT, Change, Kind, Node, Spot, store_path, with_folders


class Overlay:
    def __init__(self) -> None:
        self.root = Node(0, is_dir=True, spot=None)
        self.nodes = {0: self.root}
        self.changes: OrderedDict[int, Change] = OrderedDict()
        self.begun: dict[Change, None] = {}
        self.size = self.writes = 0
        """Of all pending data."""
        self.growth = 0
        """The room that the changes will take on the store, less what they will free."""
        self.barrier = 0
        """The serial of the latest change that later data must not overtake."""
        self.retired = self.folder_moves = 0
        self.last_id = 0
        self.key: Callable[[Node, str], str] | None = None
        """Of a name in a folder. Until it is set, nodes are neither indexed nor let go."""

    # Nodes

    def child(self, folder: Node, name: str) -> tuple[Node | None, bool]:
        """The node that programs see there, and whether the overlay has the last word on it."""
        assert self.key
        key = self.key(folder, name)
        if node := folder.arrivals.get(key):
            return node, True
        if node := folder.residents.get(key):
            return node if _is_at_home(node) else None, True
        # What a begun change may have put there is a node that programs see elsewhere by now.
        targets = (change.target for change in self.begun if change.target)
        is_left = any(spot.folder is folder and self.key(*spot) == key for spot in targets)
        return None, is_left or folder.store_path is None

    def resident(self, spot: Spot) -> Node | None:
        assert self.key
        return spot.folder.residents.get(self.key(*spot))

    def adopt(self, spot: Spot, entry: Entry | None, *, is_dir: bool) -> Node:
        """A node for what the store has at `spot` or, without an entry, for something new."""
        self.last_id += 1
        node = self.nodes[self.last_id] = Node(self.last_id, is_dir, spot, spot if entry else None)
        self.set_version(node, entry)
        if entry:
            self._index(node)
        return node

    def set_version(self, node: Node, entry: Entry | None) -> None:
        node.entry, node.layout = entry, None
        node.size = node.stored_size
        for change in node.changes:
            node.size = change.size_after(node.size)
        self._weigh(node)

    def relocate(self, node: Node, stored: Spot | None) -> None:
        """A node without changes has no name any more, and the store has it there or nowhere."""
        node.stored, node.linked = stored, False
        self._index(node)

    def release(self, node: Node) -> None:
        """Let go of a node unless it is needed, and then of its folders."""
        if self.key and self.nodes.get(node.id) is node and not self._is_needed(node):
            del self.nodes[node.id]
            for folder in self._unindex(node):
                self.release(folder)

    def rekey(self, key: Callable[[Node, str], str]) -> None:
        needed = {0: self.root} | with_folders(filter(_is_in_use, self.nodes.values()))
        for node in self.nodes.values():
            self._unindex(node)
        self.key, self.nodes = key, needed
        for node in needed.values():
            self._index(node)

    def stored_in(self, folder: Node) -> list[Node]:
        return [node for node in self.nodes.values() if node.is_stored_in(folder)]

    def busy_paths(self, counts: Callable[[Change], bool] = bool) -> list[Path]:
        """Those that a change of ours, if it `counts`, may have half altered."""
        begun = [*filter(counts, self.begun)]
        targets = [store_path(change.target) for change in begun if change.target]
        return [*filter(None, targets + [change.node.store_path for change in begun])]

    def is_moving_folder(self) -> bool:
        return any(change.moves_folder for change in self.begun)

    # Events

    def add(self, change: Change) -> None:
        node, victim, retired = change.node, change.victim, self.retired
        if change.kind is Kind.TRUNCATE and not change.offset:
            self._supersede(node, change)
        # A status file that is rewritten after each row must not cut a log into single rows.
        if change.kind is not Kind.WRITE and retired == self.retired:
            self.barrier = change.serial
        if victim:
            change.victim = self._doom(victim, heir=change)
        if change.kind is Kind.REMOVE:
            doomed = self._doom(node)
            change.pending = doomed is not None
        if change.kind is Kind.METADATA and _can_carry(node, change.metadata):
            node.changes[-1].metadata |= change.metadata
            change.pending = False
        if change.pending:
            self.enter(change)
        touched = Metadata(mtime_ns=change.time_ns)
        if change.target or change.kind is Kind.REMOVE:
            for spot in filter(None, (node.spot, change.target)):
                spot.folder.metadata |= touched
                spot.folder.ctime_ns = change.time_ns
        if change.kind in (Kind.CREATE, Kind.MKDIR, Kind.TRUNCATE):
            node.metadata |= touched
        node.born |= change.exclusive
        if change.kind is not Kind.OPEN:
            node.metadata, node.ctime_ns = node.metadata | change.metadata, change.time_ns
        if change.kind is Kind.TRUNCATE:
            node.size, node.layout = change.offset or 0, None
        node.spot = change.target or node.spot
        for each in filter(None, (victim, node)):
            self._index(each)
        for each in filter(None, (victim, node)):
            self.release(each)

    def enter(self, change: Change) -> None:
        """Put a change at the end, with no effect on what programs see."""
        self.changes[change.serial] = change
        change.node.changes.append(change)
        self.size, self.writes = self.size + change.length, self.writes + change.writes
        if change.begun is not None:
            self.begun[change] = None
        if change.target:
            change.target.folder.awaited += 1
        if doomed := change.node if change.kind is Kind.REMOVE else change.victim:
            doomed.fate = change

    def grow(self, change: Change, length: int, time_ns: int) -> None:
        node = change.node
        start = node.size if change.offset is None else change.offset + change.length
        if node.layout:
            node.layout.put(start, length, change, change.length)
        change.length, change.writes = change.length + length, change.writes + 1
        change.time_ns = time_ns
        node.size, node.ctime_ns = max(node.size, start + length), time_ns
        node.metadata = replace(node.metadata, mtime_ns=time_ns)
        self.size, self.writes = self.size + length, self.writes + 1
        self._weigh(node)

    def begin(self, change: Change, begun: int | None, landed: int) -> None:
        """With None, the store turned out to be untouched."""
        change.begun, change.landed = begun, landed
        self.begun.pop(change, None)
        if begun is not None:
            self.begun[change] = None
            self.folder_moves += change.moves_folder

    def finish(self, changes: Sequence[Change], entry: Entry | None) -> None:
        """These changes of one node are safe, and have left `entry` on the store."""
        node, victims = changes[0].node, [change.victim for change in changes if change.victim]
        for change in changes:
            self._retire(change)
            if change.kind is Kind.REMOVE:
                victims.append(node)
            node.stored = change.target or node.stored
        held_back = node.changes[0] if node.changes else None
        if held_back and held_back.serial < changes[-1].serial and held_back.kind is Kind.TRUNCATE:
            # Writes went ahead of it, so all that is left to cut is what lies beyond them.
            for change in changes:
                held_back.offset = change.size_after(held_back.offset or 0)
        if not (node.changes or node.is_dir):
            node.metadata, node.ctime_ns = Metadata(), None
        self.set_version(node, entry)
        for victim in victims:
            victim.stored = None
        self._settle([*victims, node], changes)

    def drop(self, changes: Sequence[Change]) -> None:
        """These changes will not be made. Their nodes are seen again where the store has them."""
        nodes = {each: None for c in changes for each in c.nodes}
        for change in changes:
            self._retire(change)
        for node in nodes:
            if node.stored is None and not (node.changes and node.changes[0].target):
                for change in [*node.changes]:
                    self._retire(change)  # there is nothing left for them to change
            targets = [change.target for change in node.changes if change.target]
            node.linked = not node.fate and bool(targets or node.stored or not node.spot)
            node.spot = targets[-1] if targets else node.stored or node.spot
            if not node.changes:
                node.metadata, node.ctime_ns = Metadata(), None
            self.set_version(node, node.entry)
        self._settle(nodes, changes)

    def take_back(self, change: Change, length: int) -> None:
        """Cut the end off data that is in memory and not begun."""
        change.length -= length
        self.size -= length
        if not change.length:
            self._retire(change)
        self.set_version(change.node, change.node.entry)

    # Only what still exists is delivered

    def _supersede(self, node: Node, truncation: Change) -> None:
        """All of a file's content is being replaced."""
        for change in [*node.changes]:
            if change.kind not in (Kind.WRITE, Kind.TRUNCATE, Kind.METADATA):
                continue
            if change.begun is not None:
                change.obsolete = change.kind is not Kind.METADATA
            else:
                kept = replace(change.metadata, mtime_ns=None)
                truncation.metadata = kept | truncation.metadata
                truncation.basis = truncation.basis or change.basis
                self._retire(change)

    def _doom(self, node: Node, heir: Change | None = None) -> Node | None:
        """`node` loses its name, perhaps to `heir`. Returns what the store then has to remove."""
        first = node.changes[0] if node.changes else None
        unborn = not (node.stored or node.awaited or (first and first.begun is not None))
        node.linked, inherited = False, None
        renames = [change for change in node.changes if change.kind is Kind.RENAME]
        for change in [*node.changes]:
            if change.begun is not None:
                change.obsolete = change.kind in (Kind.WRITE, Kind.TRUNCATE)
            elif unborn and (victim := change.victim):
                if heir and change is renames[-1] and change.target == node.spot:
                    inherited = victim
                    self._retire(change)
                else:
                    self._turn_into_removal(change, victim)
            elif unborn or change.kind not in (Kind.RENAME, Kind.MKDIR, Kind.CREATE):
                self._retire(change)
        return inherited if unborn else node

    def _turn_into_removal(self, rename: Change, victim: Node) -> None:
        assert rename.target
        rename.node.changes.remove(rename)
        rename.target.folder.awaited -= 1
        rename.kind, rename.node, rename.target, rename.victim = Kind.REMOVE, victim, None, None
        victim.changes.append(rename)

    # Bookkeeping

    def _retire(self, change: Change) -> None:
        del self.changes[change.serial]
        self.begun.pop(change, None)
        change.node.changes.remove(change)
        change.pending = False
        self.size, self.writes = self.size - change.length, self.writes - change.writes
        self.retired += 1
        if change.kind in CONTENT:
            change.node.layout = None
        if change.target:
            change.target.folder.awaited -= 1
        for node in change.nodes:
            if node.fate is change:
                node.fate = None

    def _settle(self, nodes: Iterable[Node], changes: Sequence[Change]) -> None:
        folders = [change.target.folder for change in changes if change.target]
        for node in nodes:
            folders += self._index(node, release=False)
        for node in (*nodes, *folders):
            self.release(node)

    def _weigh(self, node: Node) -> None:
        growth = (node.size if node.linked else 0) - (node.stored_size if node.stored else 0)
        growth *= bool(node.changes or node.fate)
        self.growth, node.growth = self.growth + growth - node.growth, growth

    def _is_needed(self, node: Node) -> bool:
        return bool(node is self.root or _is_in_use(node) or node.arrivals or node.residents)

    def _index(self, node: Node, *, release: bool = True) -> list[Node]:
        """Returns the folders that it was in before."""
        before = self._unindex(node)
        self._weigh(node)
        arrives = node.linked and not _is_at_home(node)
        for spot, arrival in ((node.stored, False), (node.spot if arrives else None, True)):
            if spot and self.key:
                index = spot.folder.arrivals if arrival else spot.folder.residents
                index[key := self.key(*spot)] = node
                node.indexed.append((index, key, spot.folder))
        for folder in before if release else ():
            self.release(folder)
        return before

    def _unindex(self, node: Node) -> list[Node]:
        entries, node.indexed = node.indexed, []
        for index, key, _ in entries:
            if index.get(key) is node:
                del index[key]
        return [folder for _, _, folder in entries]


def _is_in_use(node: Node) -> bool:
    return bool(node.changes or node.fate or node.awaited or node.is_open)


def _is_at_home(node: Node) -> bool:
    return node.linked and node.spot == node.stored


def _can_carry(node: Node, change: Metadata) -> bool:
    """rsync sets a new file's mode before it writes, which must not cost a commit."""
    is_local = change.mtime_ns is None and not change.protects
    return is_local and bool(node.changes) and node.changes[-1].kind in (Kind.CREATE, Kind.TRUNCATE)
