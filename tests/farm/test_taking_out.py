"""Taking held changes out, under a program that still has the file open."""

import os

import trio

from tests.farm.farm import fails, noise, usb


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
