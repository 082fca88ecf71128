"""What everyday work costs in frames."""

import sys
import time

from bench.figure import Figure
from bench.stage import LISTINGS_EXPIRE, frames_for, open_stage

_LINES, _LINE_BYTES = 500, 40
_LOGGER = f"""
import os, time
with open('mnt/log.csv', 'ab', buffering=0) as log:
    for _ in range({_LINES}):
        log.write(os.urandom({_LINE_BYTES}))
        time.sleep(0.01)
"""


def _cost(work, run, target, beside="", files=1):
    unit = "frames a file" if files > 1 else "frames"
    return Figure(work, len(run.frames) / files, unit, beside, at_most=target)


def look():
    """ls -l, stat, head, and reading a file again"""
    with open_stage() as stage:
        stage.make("usb/some/LOG{:05}.BIN", 10, count=200)
        stage.make("usb/many/LOG{:05}.BIN", 10, count=10_000)
        stage.make("usb/large", 1_000_000)
        stage.make("usb/again", 20_000)
        stage.serve()
        stage.start_mount()
        run = stage.run("test $(ls -l mnt/some | wc -l) = 201")
        yield _cost("`ls -l` of 200 files", run, 800, f"the entries are {frames_for(200 * 22)}")
        run, whole = stage.run("stat mnt/many/LOG09000.BIN"), frames_for(10_000 * 22)
        yield _cost("`stat` of one name among 10,000", run, 60, f"the listing is {whole:,}")
        run = stage.run("head -c 100 mnt/large >head; cmp -n 100 head usb/large")
        yield _cost("`head -c 100` of 1 MB", run, 700, f"the bytes are {frames_for(100)}")
        read = "cmp mnt/again usb/again"
        first = f"the first read took {len(stage.run(read).frames):,}"
        yield _cost("Reading an unchanged file again", stage.run(read), 60, first)
        stage.start_mount()
        yield _cost("The same after a remount", stage.run(read), 60, first)


def small_files():
    """cp -r and rsync -a of 50 files, and a log of 500 lines"""
    with open_stage() as stage:
        stage.make("files/LOG{:05}.BIN", 1000, count=50)
        stage.serve()
        stage.start_mount()
        data = f"the data is {frames_for(1000)}"
        run = stage.run("cp -r files mnt/copied")
        yield _cost("`cp -r` of 50 files of 1,000 bytes", run, 175, data, files=50)
        rsync = "rsync -a files/ mnt/synced/"
        first = stage.run(rsync)
        yield _cost("`rsync -a` of the same", first, 215, data, files=50)
        time.sleep(LISTINGS_EXPIRE)
        beside = f"the first took {len(first.frames):,}"
        yield _cost("`rsync -a` again, unchanged", stage.run(rsync), 300, beside)
        run, needed = (
            stage.run(f'"{sys.executable}" -c "{_LOGGER}"'),
            frames_for(_LINES * _LINE_BYTES),
        )
        more = 100 * (len(run.frames) / needed - 1)
        beside = f"{len(run.frames):,} frames; the bytes are {needed:,}"
        yield Figure("500 lines to one open log", more, "% more frames", beside, at_most=12)
        stage.shell("diff -r files usb/copied; diff -r files usb/synced")
        assert (stage.folder / "usb/log.csv").stat().st_size == _LINES * _LINE_BYTES
