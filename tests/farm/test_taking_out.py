"""Taking held changes out or sending them here, when their files are open or half delivered."""

import os

import pytest
import trio

from tests.farm.farm import fails, noise, rows, usb


async def test_a_writer_whose_bytes_were_taken_out_leaves_no_hole(autojump_clock, farm, tmp_path):
    tractor = await farm.tractor(first := usb({"A": noise(90)}))
    async with farm.mount(spool=True) as sh:
        file = await sh.fs.open(("LOG.CSV",), os.O_WRONLY | os.O_CREAT)
        await file.write(0, b"one\n")
        await sh.sync()
        tractor.swap(usb({"B": noise(80)}))
        await trio.sleep(5)
        await file.write(4, b"two\n")
        await sh.fs.take_out(tmp_path / "out")
        tractor.swap(first)
        await trio.sleep(5)
        with fails():
            await file.write(8, b"three\n")
        await file.release()
        await sh.deliver()
    assert first.get("LOG.CSV") == b"one\n"


async def test_rows_that_met_a_full_stick_go_to_the_next_without_a_gap(autojump_clock, farm):
    tractor, log = await farm.tractor(usb({"A": noise(90)}, capacity=30_000)), b"".join(rows(2000))
    async with farm.mount(spool=True) as sh:
        await sh.append("LOG.CSV", log)
        await trio.sleep(30)
        pending = sh.fs.pending_bytes
        tractor.swap(second := usb({"B": noise(80)}))
        await trio.sleep(10)
        await sh.fs.deliver_here()
        await sh.deliver()
    assert second.get("LOG.CSV") == log[-pending:]


@pytest.mark.parametrize("way", ["here", "out"])
async def test_a_half_delivered_file_says_what_it_lacks(autojump_clock, farm, tmp_path, way):
    tractor = await farm.tractor(usb({"A": noise(90)}, capacity=30_000))
    async with farm.mount(spool=True) as sh:
        async with sh.open("MAP.BIN", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as file:
            await file.write(0, noise(10_000))
            await sh.sync()
            await file.write(10_000, noise(50_000))
        await trio.sleep(30)
        tractor.swap(usb({"B": noise(80)}))
        await trio.sleep(10)
        if way == "out":
            await sh.fs.take_out(tmp_path / "out")
            told = (tmp_path / "out/changes.txt").read_text()
        else:
            await sh.fs.deliver_here()
            await sh.sync_fails()
            told = sh.fs.report().set_aside[0].reason
    assert "zeros stand for those that are only on its stick, in /MAP.BIN" in told
