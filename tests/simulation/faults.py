"""What goes wrong on a tractor, and when."""

import math

import trio

from tests.simulation.circumstances import AFTERMATH, UNSAVED

KEEP = ("nothing", "clusters", "everything")
"""What a FAT volume may keep of a file that was never closed."""
SHORT, LONG = (0, 0, 0.5, 3, 7), (17, 25)


class Faults:
    """Noise lasts all run. Other faults strike one at a time, at some frame or after some time."""

    def __init__(self, world, crash):
        self.world = world
        self.dice = dice = world.dice("faults")
        self.disk_steps = 0
        self.night = trio.Event()
        """Set as the ignition goes off for long."""
        kinds = [self._outage, self._restart, self._restart, self._unplug, self._lose_answer]
        kinds += [self._remount] * 2
        if dice.random() < 0.6:
            kinds += [self._long_outage, self._night, self._fill_stick, self._pull]
            kinds += [self._fill_disk] * world.spooled
        if crash is None:
            kinds += [self._crash] * (3 if world.spooled else 1)
        self._plan = dice.choices(kinds, k=dice.randint(1, 3))
        self._plan += [self.swap] * dice.randint(1, 2) * (len(world.sticks) - 1)
        self._plan += [self._pull] * bool(world.machine.fixed)
        self._plan += [self._night] * any(program.works_at_night for program in world.programs)
        dice.shuffle(self._plan)
        self._starts_away = world.spooled and dice.random() < 0.25
        self._crashes = dict([crash] if crash else [])
        if world.spooled and crash is None:
            for _ in range(dice.choice([0, 0, 1, 2])):
                self._crashes[dice.randint(1, 120)] = dice.random() < 0.6
        self._frames_left = math.inf
        self._due, self._over = trio.Event(), trio.Event()
        self._during = world.circumstances.during
        world.disk.on_step = self._on_disk_step
        world.cable.blocks = self._on_frame

    async def run(self, task_status):
        world = self.world
        if self._starts_away:
            world.note("fault: starts away")
            with self._during("absence", "harsh"):
                await world.machine.power_off("nothing")
                task_status.started()
                await trio.sleep(self.dice.choice([3, 10, 20]))
                await self._boot()
        else:
            task_status.started()
        while self._plan:
            fault = self._plan.pop()
            if not world.life or not world.life.is_idle:
                await self._wait_for_a_moment()
            elif fault not in (self._crash, self._remount):
                continue  # nothing is left that it could harm
            world.note(f"fault: {fault.__name__.strip('_')}")
            began = trio.current_time()
            await fault()
            world.note("fault over")
            if self._plan and trio.current_time() - began > 2:
                await trio.sleep(3)  # or short absences add up to a long one
        self._over.set()

    async def _wait_for_a_moment(self):
        await trio.sleep(self.dice.choice([0, 0, AFTERMATH + 1]))
        self._due = trio.Event()
        self._frames_left = int(math.exp(self.dice.uniform(2, 6)))
        with trio.move_on_after(self.dice.uniform(1, 5)):
            await self._due.wait()
        self._frames_left = math.inf

    async def end(self):
        await self._over.wait()

    async def swap(self):
        """To the other stick, in this machine or in another."""
        world = self.world
        (other,) = set(world.sticks) - {world.circumstances.stick}
        with trio.CancelScope(shield=True):
            if other in world.machine.sticks:
                await self._change_stick(other, self.dice.choice([3, 7]))
                return
            with self._during("absence", "harsh"):
                world.cable.move(None)
                await trio.sleep(self.dice.choice([8, 17]))
                (world.machine,) = (each for each in world.machines if other in each.sticks)
                world.cable.move(world.machine)
                self._arrive(other, noticed=True)
            # Having heard it, the mount still gives the old terminal a round to answer.
            world.circumstances.hide_server(1, "harsh")

    def _on_frame(self, frames):
        """From the chosen frame on nothing gets through, until the fault takes over."""
        self._frames_left -= frames
        if self._frames_left <= 0:
            self.world.circumstances.hide_server(0)
            self._due.set()
        return self._frames_left <= 0

    def _on_disk_step(self):
        self.disk_steps += 1
        if (power_cut := self._crashes.get(self.disk_steps)) is not None:
            self.world.life.crash(power_cut)

    async def _crash(self):
        self.world.life.crash(self.dice.random() < 0.5)

    async def _remount(self):
        self.world.life.is_ending = True

    async def _outage(self, lengths=SHORT):
        with self._during("absence"):
            await self.world.cable.go_dead(self.dice.choice(lengths))

    async def _unplug(self, lengths=SHORT):
        with self._during("absence"):
            await self.world.cable.lose_adapter(self.world.machine, self.dice.choice(lengths))

    async def _long_outage(self):
        with self._during("harsh"):
            await self.dice.choice([self._outage, self._unplug])(LONG)

    async def _night(self):
        with self._during("harsh"):
            self.night.set()
            self.night = trio.Event()
            await self._restart(LONG)

    async def _restart(self, lengths=SHORT):
        machine, keep = self.world.machine, self.dice.choice(KEEP)
        with self._during("absence"):
            if lengths is SHORT and hasattr(machine, "forget") and self.dice.random() < 0.3:
                machine.forget(keep)
                return
            await machine.power_off(keep)
            await trio.sleep(self.dice.choice(lengths))
            await self._boot()

    async def _boot(self):
        machine, stick = self.world.machine, self.world.circumstances.stick
        machine.prepare_to_boot()
        for program in self.world.programs:
            program.as_machine_boots(stick)
        if not (machine.fixed and self.dice.random() < 0.5):
            await machine.power_on()
            return
        self.world.note("the stick is found late")
        with self._during("harsh"):
            machine.pull(stick, False, "nothing")
            await machine.power_on()
            await trio.sleep(self.dice.choice([1, 3]))
            machine.insert(stick, self.dice.random() < 0.7)

    async def _lose_answer(self):
        """The server carries out a change, but its answer is lost. It may then restart."""
        lost = self.world.cable.lose_answer(self.dice.choice(["write", "close", "move or delete"]))
        with trio.move_on_after(6):
            await lost.wait()
            self.world.circumstances.hide_server(2)
        lost.set()
        if self.dice.random() < 0.5:
            await self._restart()

    async def _fill_stick(self):
        stick = self.world.circumstances.stick
        with self._during("harsh"):
            self.world.stick_was_full = True
            stick.limit(self.dice.choice([0, 10, 1000, 4000]))
            await trio.sleep(self.dice.choice([3, 10]))
            stick.limit(None)

    async def _fill_disk(self):
        with self._during("full disk"):
            self.world.disk.card.fill(self.dice.choice([0, 0, 5000]))
            await trio.sleep(self.dice.choice([3, 10]))
            self.world.disk.card.size = math.inf

    async def _pull(self):
        await self._change_stick(self.world.circumstances.stick, self.dice.choice(SHORT + LONG[:1]))

    async def _change_stick(self, stick, away):
        machine, circumstances = self.world.machine, self.world.circumstances
        if machine.fixed and not circumstances.stick_is_known:
            await trio.sleep(AFTERMATH + UNSAVED)
            if not circumstances.stick_is_known:
                away = min(away, 3)  # or it could pass for a terminal that never had a stick
        announce, while_off = self.dice.random() < 0.7, self.dice.random() < 0.3
        while_off = while_off or not machine.can_swap_while_on
        with self._during("absence", "harsh"):
            if while_off:
                await machine.power_off(self.dice.choice(KEEP))
            machine.pull(circumstances.stick, announce, self.dice.choice(KEEP))
            circumstances.leave()
            await trio.sleep(away)
            machine.insert(stick, announce)
            if while_off:
                await machine.power_on()
            is_shown = while_off or (announce and machine.announces)
            self._arrive(stick, noticed=is_shown and not self.world.cable.loss)

    def _arrive(self, stick, *, noticed):
        self.world.note(f"stick {stick.label} is there{'' if noticed else ', unannounced'}")
        self.world.circumstances.arrive(stick, noticed=noticed)
