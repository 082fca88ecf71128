"""A Psion with a card in its slot, and its serial cable, behind the same levers as a tractor."""

import time
import zlib

import trio

from canfs.psion.client.client import open_client
from canfs.psion.client.options import ClientOptions
from tests.support.psion import Cable, Card, StrictPsion

_CHANGES = {"write": ["write"], "close": ["close"], "move or delete": ["rename", "delete"]}


class SerialCable:
    def __init__(self, machines, dice):
        (self._psion,) = machines
        self.loss = dice.choice([0, 0, 0, 1 / 20_000])
        self.digest = 0
        self.blocks = lambda frames: False
        self._dice = dice
        self._killed = False

    def lay(self):
        self._cable = self._psion.cable = Cable(self._dice.getrandbits(32))
        self._cable.noise, self._cable.filter = self.loss, self._filter

    def open_client(self, timeout):
        self._killed = False
        self._cable.computer.set_adapter(True)
        return open_client(self._cable.computer, ClientOptions(timeout=timeout), wait=True)

    def kill_client(self):
        self._killed = True
        self._cable.computer.set_adapter(False)

    async def go_dead(self, seconds):
        self._cable.pull()
        await trio.sleep(seconds)
        self._cable.plug()

    async def lose_adapter(self, machine, seconds):
        self._cable.computer.set_adapter(False)
        await trio.sleep(seconds)
        self._cable.computer.set_adapter(not self._killed)

    def lose_answer(self, change):
        device, lost, command = (
            self._psion.device,
            trio.Event(),
            self._dice.choice(_CHANGES[change]),
        )

        def lose():
            if not lost.is_set():
                device.lose_answer = command
                lost.set()

        device.after[command] = lose
        return lost

    def _filter(self, end, frame):
        self.digest = hash((self.digest, trio.current_time(), len(frame), zlib.crc32(frame[:4])))
        return b"" if self.blocks(1 + len(frame) // 20) else frame


class MemoryCard(Card):
    def __init__(self, device, serial, label, name, files):
        super().__init__(files, serial=serial)
        self.label = label
        self._device = device
        self._ballast = 0

    def put(self, path, data):
        node = super().put(path, data)
        node.stamp = int(time.time()) // 2 * 2
        return node

    def delete(self, path):
        folder, _, name = path.rpartition("/")
        del (dict(self.nodes())[folder] if folder else self.root).children[name]

    def tree(self):
        return {path: n.saved if n.children is None else None for path, n in self.nodes()}

    @property
    def free(self):
        return max(0, super().free - self._ballast)

    def limit(self, room):
        self._ballast = 0 if room is None else super().free - room

    def is_in_use(self, path):
        node = dict(self.nodes()).get(path)
        return node and any(handle.node is node for handle in self._device.handles.values())


class Psion:
    clock = "right"
    clock_works = can_swap_while_on = True
    announces = has_shifted = False
    fixed = None

    def __init__(self, variant, sticks):
        self.device = device = StrictPsion(variant, clock=time.time)
        self.mangles_names = variant == "sibo"
        self.volume = device.slot
        self.sticks = [MemoryCard(device, n, *stick) for n, stick in enumerate(sticks, 1)]
        device.slots[device.slot] = self.sticks[0]

    def patches(self):
        return []

    async def start(self, nursery):
        await self.device.start(nursery, self.cable.device)

    async def power_off(self, keep):
        await self.device.switch_off()

    async def power_on(self):
        await self.device.switch_on()

    def prepare_to_boot(self):
        pass

    def pull(self, stick, announce, keep):
        self.device.slots[self.volume] = None

    def insert(self, stick, announce):
        self.device.slots[self.volume] = stick
