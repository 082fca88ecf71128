"""What a mount gains when the server is canfs too."""

import shutil

from bench.figure import Figure, number
from bench.speed import CHECK, COPIES, NOISE, prepare_copies, share_of_wire
from bench.stage import DEFAULT_LOAD, frames_for, open_stage
from tests.support.field_data import task_xml, time_log

_FEWER = "times fewer frames"


def _make_task_data(stage):
    """A terminal's export, in kinds and sizes: a few long logs, and many small descriptions."""
    files = {"TASKDATA.XML": task_xml(60_000)}
    stage.make("files/MAP.PNG", 5000)
    for index, size in enumerate((130_000, 90_000, 40_000, 15_000, 15_000)):
        files[f"TLG{index:05}.BIN"] = time_log(size, index)
        files[f"TLG{index:05}.XML"] = task_xml(1000, index)
        files[f"PFD{index:05}.XML"] = task_xml(150 * 3**index, index)
    for name, data in files.items():
        stage.write(f"files/{name}", data)


def _fewer(work, run, sizes, target, note=""):
    whole = sum(map(frames_for, sizes))
    beside = f"{len(run.frames):,} frames; the bytes are {whole:,}{note}"
    return Figure(work, whole / len(run.frames), _FEWER, beside, at_least=target)


def task_data(folder=None):
    """rsync -a of task data each way, and the times that it leaves"""
    with open_stage() as stage:
        local, served = stage.folder / "files", stage.folder / "usb/up"
        if folder:
            shutil.copytree(folder, local)
        else:
            _make_task_data(stage)
        stage.shell("chmod -R u+w files; cp -a files usb/down")
        files = [path for path in local.rglob("*") if path.is_file()]
        sizes = [file.stat().st_size for file in files]
        kind = f", in {len(files)} {'real' if folder else 'made-up'} files"
        stage.serve(DEFAULT_LOAD)
        stage.start_mount(DEFAULT_LOAD)
        up, down = stage.run("rsync -a files/ mnt/up/"), stage.run("rsync -a mnt/down/ back/")
        stage.shell("diff -r files usb/up; diff -r files back")
        yield _fewer("`rsync -a` of task data to the server", up, sizes, 3.2, kind)
        yield _fewer("`rsync -a` of task data from the server", down, sizes, 3.2)
        wrong = sum(
            file.stat().st_mtime_ns != (served / file.relative_to(local)).stat().st_mtime_ns
            for file in files
        )
        yield Figure("Served files without their true time", wrong, "files", at_most=0)


def changed_file():
    """a file of 200 kB read again, after it grew and was edited"""
    with open_stage() as stage:
        stage.make("usb/log", 200_000)
        stage.serve()
        stage.start_mount()
        read = "cmp mnt/log usb/log"
        stage.shell(read)
        stage.make("tail", 10_000)
        stage.shell("cat tail >>usb/log")
        with open(stage.folder / "usb/log", "r+b") as log:
            log.seek(100_000)
            log.write(b"8 bytes!")
        yield _fewer("200 kB, grown and edited, read again", stage.run(read), [210_000], 8)


def random_data():
    """cp of data that does not shrink, each way, on a clean bus and on a noisy one"""
    with open_stage() as stage:
        prepare_copies(stage, 256_000)
        stage.serve()
        stage.start_mount()
        clean = {way: stage.run(command) for way, command in COPIES.items()}
        stage.shell(CHECK)
        for way, run in clean.items():
            yield share_of_wire(f"cp of random data {way}", 256_000, run, 96)
    with open_stage() as stage:
        prepare_copies(stage, 96_000)
        stage.serve()
        stage.start_mount()
        with stage.relay.paused() as wire:
            wire.loss = wire.duplication = NOISE
        for way, command in COPIES.items():
            rate, before = 96 / stage.run(command).seconds, 256 / clean[way].seconds
            work, beside = f"cp {way}, 1 frame in 200 lost", f"{number(rate)} kB/s"
            yield Figure(work, 100 * rate / before, "% of the clean speed", beside, at_least=65)
        stage.shell(CHECK)
