import pytest
import trio

from canfs.errors import BusError
from canfs.isobus.link.frame import Frame, Kind
from canfs.isobus.link.wire import frame_bits
from canfs.isobus.sim.bus import SimBus
from canfs.isobus.sim.medium import BATCH_SECONDS


def numbered(count, identifier=0x1CEB8090):
    return [Frame(identifier, number.to_bytes(8)) for number in range(count)]


async def all_that_arrives(port):
    frames = []
    with trio.move_on_after(10):
        while True:
            frames += await port.receive()
    return frames


async def test_the_last_frame_arrives_as_it_ends_and_never_at_its_sender(autojump_clock):
    bus = SimBus()
    sender, receiver = await bus.open(), await bus.open()
    frames = numbered(3)
    sender.offer(frames)
    assert await receiver.receive() == frames
    bits = sum(map(frame_bits, frames))
    assert trio.current_time() == pytest.approx(bits / 250_000, abs=1e-6)
    assert (bus.frames, bus.bits) == (3, bits)
    assert await all_that_arrives(sender) == []


async def test_a_busy_wire_delivers_in_small_batches(autojump_clock):
    bus = SimBus(queue=100)
    sender, receiver = await bus.open(), await bus.open()
    sender.offer(numbered(100))
    assert 1 < len(await receiver.receive()) < 20
    assert trio.current_time() < BATCH_SECONDS + 0.001


async def test_a_waiting_receiver_is_woken(autojump_clock, nursery):
    bus = SimBus()
    sender, receiver = await bus.open(), await bus.open()

    async def send_later():
        await trio.sleep(1)
        sender.offer(numbered(1))

    nursery.start_soon(send_later)
    assert await receiver.receive() == numbered(1)
    assert 1 < trio.current_time() < 1.001


async def test_the_queue_is_bounded(autojump_clock):
    port = await SimBus(queue=10).open()
    assert port.offer(numbered(25)) == 10
    assert port.offer(numbered(25)) == 0
    await trio.sleep(0.002)
    assert port.offer(numbered(25)) == 3


async def test_the_lowest_head_wins_but_does_not_interrupt(autojump_clock):
    bus = SimBus()
    slow, urgent, short, receiver = [await bus.open() for _ in range(4)]
    slow.offer([Frame(0x1C000000, b""), Frame(0x18000000, b""), Frame(0x00000001, b"")])
    await trio.sleep(0.0001)
    urgent.offer([Frame(0x0C000000, b"")])
    short.offer([Frame(0x400, b"", Kind.STANDARD)])
    order = [frame.identifier for frame in await all_that_arrives(receiver)]
    assert order == [0x1C000000, 0x0C000000, 0x400, 0x18000000, 0x00000001]
    assert 0 < urgent.longest_wait < short.longest_wait < slow.longest_wait


async def test_unpaced_takes_everything_in_no_time(autojump_clock):
    bus = SimBus(paced=False)
    sender, receiver = await bus.open(), await bus.open()
    assert sender.offer(numbered(1000)) == 1000
    assert await receiver.receive() == numbered(1000)
    assert trio.current_time() == 0


async def through_noise(seed):
    bus = SimBus(queue=2000, seed=seed)
    bus.loss, bus.duplication = 0.1, 0.05
    sender, receiver = await bus.open(), await bus.open()
    sender.offer(numbered(2000))
    return await all_that_arrives(receiver)


async def test_noise_follows_its_seed(autojump_clock):
    frames = await through_noise(1)
    assert 1750 < len(set(frames)) < 1850
    assert 60 < len(frames) - len(set(frames)) < 120
    assert frames == await through_noise(1) != await through_noise(2)


async def test_dropped_frames_and_outages_still_take_wire_time(autojump_clock):
    bus = SimBus()
    log = bus.tap()
    sender, receiver = await bus.open(), await bus.open()
    bus.drop = lambda frame: frame.data[-1] == 1
    sender.offer(numbered(3))
    assert await all_that_arrives(receiver) == numbered(3)[::2]
    bus.outage = True
    sender.offer(numbered(3))
    assert await all_that_arrives(receiver) == []
    assert [frame for _, frame in log] == numbered(3)[::2]
    assert bus.frames == 6


async def test_unplugging_fails_one_adapter_until_it_is_back(autojump_clock, nursery):
    bus = SimBus()
    adapter = bus.adapter()
    port, other = await adapter.open(), await bus.open()

    async def unplug_soon():
        await trio.sleep(1)
        port.offer(numbered(5))
        adapter.unplug()

    nursery.start_soon(unplug_soon)
    with pytest.raises(BusError):
        await port.receive()
    with pytest.raises(BusError):
        port.offer(numbered(1))
    with pytest.raises(BusError):
        await adapter.open()
    adapter.plug_in()
    port = await adapter.open()
    port.offer(numbered(2))
    port.close()
    assert await all_that_arrives(other) == numbered(2)


async def test_background_traffic_has_its_load_and_waits_behind_a_better_identifier(autojump_clock):
    bus = SimBus(queue=100)
    port = await bus.open()
    background = bus.add_background(0.35, priority=7)
    heard = await all_that_arrives(port)
    assert sum(map(frame_bits, heard)) / 250_000 / 10 == pytest.approx(0.35, abs=0.01)
    assert background.longest_wait < 0.001
    port.offer(numbered(100, identifier=0x1CC78090))
    await trio.sleep(1)
    bus.detach(background)
    assert 0.05 < background.longest_wait < 0.07
    sent = bus.frames
    await trio.sleep(1)
    assert bus.frames == sent
