"""`canfs demo --psion`: real cp and rsync on a real mount, with a simulated cable and Series 5."""

import random
import time

from canfs.cli.demo_stage import Stage, open_stage
from canfs.psion.cable import PtyCable, open_cable
from canfs.psion.protocol.link import BITS_PER_BYTE
from canfs.psion.protocol.variant import Variant
from canfs.psion.server.device import USUAL_BAUD

_DRIVE, _MOUNT = "drive-c", "psion"
_BAUD = USUAL_BAUD[Variant.EPOC]
_SIZES = {
    f"{_DRIVE}/Documents/Agenda": 6000,
    f"{_DRIVE}/Documents/Letter to the café": 2500,
    f"{_DRIVE}/Sketch": 12_000,
    "story.txt": 12_000,
}
_BACK_UP = (f"rsync -a {_MOUNT}/Documents/ backup/", f"{_DRIVE}/Documents", "backup")
_COPIES = {
    "Send a file": (f"cp story.txt {_MOUNT}/", "story.txt", f"{_DRIVE}/story.txt"),
    "Fetch one": (f"cp {_MOUNT}/Sketch .", f"{_DRIVE}/Sketch", "Sketch"),
    "Back up a folder": _BACK_UP,
}


def show_psion(*, shell: bool) -> None:
    with open_stage(_MOUNT) as stage:
        cable = stage.undo.enter_context(open_cable())
        _set_up(stage, cable)
        for remark, (command, source, copy) in _COPIES.items():
            stage.show(command, remark)
            began = time.monotonic()
            stage.run(command)
            seconds, size = time.monotonic() - began, stage.check(command, source, copy)
            share = size * BITS_PER_BYTE / seconds / _BAUD
            figures = f"{size / 1000:.1f} kB in {seconds:.1f} s, {share:.0%} of the line"
            stage.console.print(f"  {figures}, bytes match", style="green")
        stage.show(_BACK_UP[0], "Again: nothing has changed")
        before = cable.bytes
        stage.run(_BACK_UP[0])
        stage.console.print(f"  {cable.bytes - before} bytes on the cable", style="green")
        if shell:
            stage.open_shell(
                f"This folder is the mount, and ../{_DRIVE} is the drive that it shows.\n"
                "Try 'canfs status .' or 'df .'."
            )
    farewell = "\nEvery byte arrived. The mount, server and cable are gone again."
    stage.console.print(farewell, style="bold")


def _set_up(stage: Stage, cable: PtyCable) -> None:
    for name, size in _SIZES.items():
        (stage.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (stage.folder / name).write_bytes(random.Random(name).randbytes(size))
    ends = f"{cable.computer} and {cable.device}"
    stage.console.print(f"A simulated {_BAUD} baud cable joins {ends}", style="bold")
    stage.console.print("The server, the mount and the commands are real.\n")
    stage.show(f"canfs serve psion:{cable.device} {_DRIVE} &", "Play a Series 5")
    stage.start("serve", f"psion:{cable.device}", _DRIVE)
    stage.show(f"canfs mount -f psion:{cable.computer} {_MOUNT} &", "Mount its drive C:")
    stage.start("mount", "-f", f"psion:{cable.computer}", _MOUNT)
    stage.wait_until_mounted()
    listing = f"ls -go {_MOUNT}/Documents"
    stage.show(listing)
    stage.console.print(stage.run(listing))
