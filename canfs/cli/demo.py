"""`canfs demo`: real cp and rsync on a real mount, with a simulated tractor."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from canfs.cli.demo_farm import MOUNT, STICK, Farm, open_farm
from canfs.cli.errors import Failure
from canfs.isobus.sim import tractor

if TYPE_CHECKING:
    from rich.console import Console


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
  canfs demo --shell"""
)
@click.option("--shell", is_flag=True, help="Then open a shell in the mounted folder.")
def demo(shell: bool) -> None:
    """Try canfs on a simulated tractor, with no CAN hardware.

    Starts a simulated bus, a file server and a mount, copies files both ways with cp and rsync,
    checks the bytes, and clears everything away.
    """
    from rich.console import Console

    if not shutil.which("rsync"):
        raise Failure("the demo needs rsync; install it (sudo apt install rsync)")
    console = Console(highlight=False, markup=False, soft_wrap=True)
    with open_farm() as farm:
        _set_up(console, farm)
        for step in STEPS:
            _copy(console, farm, step)
        if shell:
            _open_shell(console, farm)
    console.print("\nEvery byte arrived. The mount, server and bus are gone again.", style="bold")


def _set_up(console: "Console", farm: Farm) -> None:
    speed = farm.relay.medium.bitrate // 1000
    console.print(f"A simulated {speed} kbit/s bus is at BUS={farm.relay.url}", style="bold")
    console.print("The server, the mount and the commands are real.")
    console.print("The wire carries 12.8 kB/s; two canfs nodes beat it by sending less.\n")
    _show(console, f"canfs serve $BUS {STICK} &", "Play the tractor's terminal")
    farm.start("serve", farm.relay.url, STICK)
    _show(console, f"canfs mount -f $BUS {MOUNT} &", "Mount its stick")
    farm.start("mount", "-f", farm.relay.url, MOUNT)
    farm.wait_until_mounted()
    listing = f"ls -go {MOUNT}/TASKDATA"
    _show(console, listing)
    console.print(_run(farm, listing))


def _copy(console: "Console", farm: Farm, step: Step) -> None:
    if step.logs_for:
        with (farm.folder / step.source).open("ab") as log:
            log.write(tractor.next_records(step.logs_for))
    _show(console, step.command, step.remark)
    with farm.relay.paused() as wire:
        began, frames, bits = time.monotonic(), wire.frames, wire.bits
    _run(farm, step.command)
    with farm.relay.paused() as wire:
        seconds, frames, bits = time.monotonic() - began, wire.frames - frames, wire.bits - bits
    files = _contents(farm.folder / step.source)
    if files != _contents(farm.folder / step.copy):
        raise Failure(f"'{step.command}' left a copy that differs; please report this")
    if step.is_repeat:
        figures = f"{frames} frames in {seconds:.1f} s"
    else:
        kilobytes = sum(map(len, files.values())) / 1000
        figures = (
            f"{kilobytes:.1f} kB in {frames} frames and {seconds:.1f} s, "
            f"{kilobytes / seconds:.1f} kB/s, load {bits / wire.bitrate / seconds:.0%}"
        )
    console.print(f"  {figures}, bytes match", style="green")


def _open_shell(console: "Console", farm: Farm) -> None:
    console.print(f"\nThis folder is the mount, and ../{STICK} is the stick that it shows.")
    console.print("Try 'canfs status .' or 'canfs scan $BUS'. 'exit' deletes it all.", style="bold")
    # Ctrl-C now belongs to the shell. Unlike SIG_IGN, a handler is not inherited.
    signal.signal(signal.SIGINT, lambda *_: None)
    shell = shutil.which(os.environ.get("SHELL", "")) or "sh"
    with subprocess.Popen([shell], cwd=farm.folder / MOUNT, env=farm.environment) as process:
        try:
            process.wait()
        finally:
            process.send_signal(signal.SIGHUP)


def _show(console: "Console", command: str, remark: str = "") -> None:
    console.print("$ ", style="dim", end="")
    console.print(f"{command:<40}" if remark else command, style="bold cyan", end="")
    console.print(remark and f"# {remark}", style="dim")


def _run(farm: Farm, command: str) -> str:
    done = subprocess.run(
        command.split(), cwd=farm.folder, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        complaint = done.stderr.partition("\n")[0]
        raise Failure(f"'{command}' failed ({complaint}); please report this")
    return done.stdout


def _contents(path: Path) -> dict[Path, bytes]:
    return {
        file.relative_to(path): file.read_bytes()
        for file in (path, *path.rglob("*"))
        if file.is_file()
    }
