"""What goes wrong on a tractor, and when."""

import math

import trio

KEEP = ("nothing", "clusters", "everything")
"""What a FAT volume may keep of a file that was never closed."""
SHORT, LONG = (0, 0, 0.5, 3, 7), (25, 40)


class Faults:
    """Noise lasts all run. Other faults strike one at a time, at some frame or after some time."""

    def __init__(self, world, crash):
        self.world = world
        self.dice = dice = world.dice("faults")
        self.harsh = self.swapped = self.hid_server = False
        """Harsh faults may make an operation fail. The rest must go unnoticed."""
        self.disk_steps = 0
        self._loss = dice.choice([0, 0, 0.002, 0.005])
        self._duplication = dice.choice([0, 0, 0.005])
        kinds = [self._outage, self._restart, self._restart, self._unplug, self._lose_answer]
        if dice.random() < 0.6:
            kinds += [self._long_outage, self._fill, self._pull, self._swap]
        if crash is None:
            kinds += [self._crash] * (3 if world.spooled else 1)
        self._plan = dice.choices(kinds, k=dice.randint(1, 5))
        self._starts_away = world.spooled and dice.random() < 0.3
        self._crashes = dict([crash] if crash else [])
        if world.spooled and crash is None:
            for _ in range(dice.randint(0, 3)):
                self._crashes[dice.randint(1, 200)] = dice.random() < 0.6
        self._stick = 0
        self._frames_left = math.inf
        self._drops = lambda frame: False
        self._due, self._over = trio.Event(), trio.Event()
        world.disk.on_step = self._on_disk_step

    async def run(self, task_status):
        bus = self.world.bus
        bus.loss, bus.duplication, bus.drop = self._loss, self._duplication, self._on_frame
        self.hid_server = self._loss > 0
        if self._starts_away:
            self.harsh = self.hid_server = True
            self.world.tractor.power_off("nothing")
        task_status.started()
        if self._starts_away:
            await trio.sleep(self.dice.choice([3, 10, 25]))
            await self.world.tractor.server.restart()
        while self._plan:
            fault = self._plan.pop()
            self._due = trio.Event()
            self._frames_left = int(math.exp(self.dice.uniform(2, 6.5)))
            with trio.move_on_after(self.dice.uniform(1, 6)):
                await self._due.wait()
            self._frames_left = math.inf
            self.hid_server = True
            self.world.note(f"fault: {fault.__name__[1:]}")
            began = trio.current_time()
            await fault()
            self.world.note("fault over")
            if not self.harsh and trio.current_time() - began > 2:
                await trio.sleep(3)  # or short absences add up to a long one
        self._over.set()

    async def end(self):
        await self._over.wait()

    async def swap(self):
        self.harsh = self.swapped = True
        with trio.CancelScope(shield=True):
            await self._change_stick(1 - self._stick, self.dice.choice(SHORT))

    def _on_frame(self, frame):
        """From the chosen frame on nothing gets through, until the fault takes over."""
        self._frames_left -= 1
        if self._frames_left <= 0:
            self._due.set()
            return True
        return self._drops(frame)

    def _on_disk_step(self):
        self.disk_steps += 1
        if (power_cut := self._crashes.get(self.disk_steps)) is not None:
            self.hid_server = True
            self.world.life.crash(power_cut)

    async def _crash(self):
        self.world.life.crash(self.dice.random() < 0.5)

    async def _outage(self, lengths=SHORT):
        self.world.bus.outage = True
        await trio.sleep(self.dice.choice(lengths))
        self.world.bus.outage = False

    async def _long_outage(self):
        self.harsh = True
        await self.dice.choice([self._outage, self._restart, self._unplug])(LONG)

    async def _restart(self, lengths=SHORT):
        tractor, keep = self.world.tractor, self.dice.choice(KEEP)
        if lengths is SHORT and hasattr(tractor.server, "forget") and self.dice.random() < 0.3:
            tractor.server.forget(keep)
            return
        tractor.power_off(keep)
        address = self.dice.choice([None, None, 0xF0, 0x90])
        await tractor.server.restart(address, away=self.dice.choice(lengths))

    async def _unplug(self, lengths=SHORT):
        adapter = self.dice.choice([self.world.life.adapter, self.world.tractor.server.adapter])
        adapter.unplug()
        await trio.sleep(self.dice.choice(lengths))
        adapter.plug_in()

    async def _lose_answer(self):
        """The server carries out a change, but its answer is lost. It may then restart."""
        lost = trio.Event()
        changes = self.dice.choice([(0x23,), (0x24,), (0x30, 0x31)])  # Write; Close; Move, Delete

        def drops(frame):
            answer = frame.identifier >> 16 & 0xFF == 0xAB and frame.data[0] in changes
            if answer and not lost.is_set():
                lost.set()
                return True
            return False

        self._drops = drops
        with trio.move_on_after(8):
            await lost.wait()
        lost.set()
        if self.dice.random() < 0.5:
            await self._restart()

    async def _fill(self):
        self.harsh |= not self.world.spooled
        self.world.tractor.limit(self.dice.choice([0, 10, 1000]))
        await trio.sleep(self.dice.choice([3, 10, 20]))
        self.world.tractor.limit(None)

    async def _pull(self):
        self.harsh = True
        await self._change_stick(self._stick, self.dice.choice(SHORT + LONG[:1]))

    async def _swap(self):
        await self.swap()

    async def _change_stick(self, stick, away):
        announce = self.dice.random() < 0.7
        self.world.tractor.pull(announce, self.dice.choice(KEEP))
        await trio.sleep(away)
        self._stick = stick
        await self.world.tractor.insert(stick, announce)
