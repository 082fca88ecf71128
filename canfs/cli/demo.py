"""`canfs demo`: real cp and rsync on a real mount, with a simulated tractor."""

import os
import time
from typing import NamedTuple

import click

from canfs.cli.demo_stage import Stage, open_stage
from canfs.isobus.sim import tractor
from canfs.isobus.sim.relay import Relay

STICK, MOUNT = "usb", "tractor"


class Step(NamedTuple):
    remark: str
    command: str
    source: str
    copy: str
    """Both are checked where they lie on the disk, not through the mount."""
    is_repeat: bool = False
    logs_for: int = 0
    """Seconds of work that the terminal first adds to `source`."""


_BACK_UP = (f"rsync -a {MOUNT}/TASKDATA/ backup/", f"{STICK}/TASKDATA", "backup")
_LOG = "TASKDATA/TLG00001.BIN"
STEPS = (
    Step("Send a field", f"cp field.xml {MOUNT}/", "field.xml", f"{STICK}/field.xml"),
    Step("Send tomorrow's task", f"rsync -a plan {MOUNT}/", "plan", f"{STICK}/plan"),
    Step("Fetch the harvest", f"cp {MOUNT}/yield.csv .", f"{STICK}/yield.csv", "yield.csv"),
    Step("Back up today's work", *_BACK_UP),
    Step("Again: nothing has changed", *_BACK_UP, is_repeat=True),
    Step(
        "The log has grown by 5%",
        f"cp {MOUNT}/{_LOG} .",
        f"{STICK}/{_LOG}",
        os.path.basename(_LOG),
        logs_for=45,
    ),
)


@click.command(
    epilog="""\b
Examples:
  canfs demo
  canfs demo --shell
  canfs demo --psion"""
)
@click.option("--shell", is_flag=True, help="Then open a shell in the mounted folder.")
@click.option("--psion", is_flag=True, help="Mount a simulated Psion on a serial cable instead.")
def demo(shell: bool, psion: bool) -> None:
    """Try canfs on a simulated tractor, with no CAN hardware.

    Starts a simulated bus, a file server and a mount, copies files both ways with cp and rsync,
    checks the bytes, and clears everything away.
    """
    if psion:
        from canfs.cli.demo_psion import show_psion

        show_psion(shell=shell)
        return
    with open_stage(MOUNT) as stage:
        tractor.write_files(stage.folder / STICK, tractor.stick_files())
        tractor.write_files(stage.folder, tractor.office_files())
        relay = stage.undo.enter_context(Relay().in_thread())
        _set_up(stage, relay)
        for step in STEPS:
            _copy(stage, relay, step)
        if shell:
            stage.open_shell(
                f"This folder is the mount, and ../{STICK} is the stick that it shows.\n"
                "Try 'canfs status .' or 'canfs scan $BUS'."
            )
    farewell = "\nEvery byte arrived. The mount, server and bus are gone again."
    stage.console.print(farewell, style="bold")


def _set_up(stage: Stage, relay: Relay) -> None:
    console, stage.environment["BUS"] = stage.console, relay.url
    speed = relay.medium.bitrate // 1000
    console.print(f"A simulated {speed} kbit/s bus is at BUS={relay.url}", style="bold")
    console.print("The server, the mount and the commands are real.")
    console.print("The wire carries 12.8 kB/s; two canfs nodes beat it by sending less.\n")
    stage.show(f"canfs serve $BUS {STICK} &", "Play the tractor's terminal")
    stage.start("serve", relay.url, STICK)
    stage.show(f"canfs mount -f $BUS {MOUNT} &", "Mount its stick")
    stage.start("mount", "-f", relay.url, MOUNT)
    stage.wait_until_mounted()
    listing = f"ls -go {MOUNT}/TASKDATA"
    stage.show(listing)
    console.print(stage.run(listing))


def _copy(stage: Stage, relay: Relay, step: Step) -> None:
    if step.logs_for:
        with (stage.folder / step.source).open("ab") as log:
            log.write(tractor.next_records(step.logs_for))
    stage.show(step.command, step.remark)
    with relay.paused() as wire:
        began, frames, bits = time.monotonic(), wire.frames, wire.bits
    stage.run(step.command)
    with relay.paused() as wire:
        seconds, frames, bits = time.monotonic() - began, wire.frames - frames, wire.bits - bits
    kilobytes = stage.check(step.command, step.source, step.copy) / 1000
    if step.is_repeat:
        figures = f"{frames} frames in {seconds:.1f} s"
    else:
        figures = (
            f"{kilobytes:.1f} kB in {frames} frames and {seconds:.1f} s, "
            f"{kilobytes / seconds:.1f} kB/s, load {bits / wire.bitrate / seconds:.0%}"
        )
    stage.console.print(f"  {figures}, bytes match", style="green")
