"""The Linux kernel's side of recorded transfers, against our side."""

import pytest
import trio

from canfs.isobus.link.monitor import Aborted, Monitor
from tests.support.captures import pattern, read_capture
from tests.support.raw_peer import node_and_peer, received, text

TRANSFERS = [("kernel-tp-1785", 1785), ("kernel-etp-5000", 5000), ("kernel-etp-70000-full", 70000)]


async def play_other_side(peer, capture, ours):
    """Send the other node's frames, and expect ours exactly as the kernel sent them."""
    expected = []
    frames = [frame for _, frame in read_capture(capture)]
    for frame in [*frames, None]:
        if frame and frame.identifier & 0xFF == ours:
            expected.append(text(frame)[2:])  # less the priority
            continue
        if expected:
            assert [line[2:] for line in await peer.hear()] == expected
            expected = []
        if frame:
            peer.port.offer([frame])


@pytest.mark.parametrize(("capture", "size"), TRANSFERS)
async def test_receives_what_the_kernel_sent(autojump_clock, capture, size):
    async with node_and_peer(0x90) as (node, peer):
        await play_other_side(peer, capture, ours=0x90)
        assert await received(node) == [(0xAB00, 0x80, 0x90, pattern(size))]


@pytest.mark.parametrize(("capture", "size"), TRANSFERS)
async def test_sends_as_the_kernel_did(autojump_clock, capture, size):
    async with node_and_peer(0x80) as (node, peer), trio.open_nursery() as nursery:
        nursery.start_soon(node.send, 0xAB00, 0x90, pattern(size))
        await play_other_side(peer, capture, ours=0x80)


@pytest.mark.parametrize(("capture", "size"), TRANSFERS)
def test_monitor_reassembles(capture, size):
    monitor = Monitor()
    events = [event for _, frame in read_capture(capture) if (event := monitor.feed(frame))]
    assert events == [(0xAB00, 0x80, 0x90, pattern(size))]


def test_monitor_never_fills_a_gap():
    monitor = Monitor()
    events = [monitor.feed(frame) for _, frame in read_capture("kernel-edge-cases")]
    messages = [event for event in events if event and not isinstance(event, Aborted)]
    assert Aborted(0xAA00, 0x80, 0x90, 3) in events
    assert len(messages) > 3
    assert all(message.data == pattern(len(message.data)) for message in messages)
