"""How often a node wakes on a working bus, which is what its CPU time follows."""

from collections import Counter

import pytest
import trio

from canfs.isobus.link.batching import Torrent
from canfs.isobus.link.pacing import Pacer
from canfs.isobus.sim import medium
from canfs.isobus.sim.bus import SimBus
from tests.support.raw_peer import RawPeer
from tests.support.rig import Served, open_rig
from tests.support.stores import get, noise


@pytest.fixture
def batches(monkeypatch):
    """For each node, how many batches it took, on a bus that delivers each frame by itself."""
    counts, heard = Counter(), Pacer.heard

    def count(pacer, *batch):
        counts[pacer] += 1
        heard(pacer, *batch)

    monkeypatch.setattr(Pacer, "heard", count)
    monkeypatch.setattr(medium, "BATCH_SECONDS", 0)
    return counts


async def test_idle_nodes_wake_seldom_yet_answer_in_time(autojump_clock, batches, tmp_path):
    async with open_rig(Served(tmp_path, max_load=80), max_load=80) as rig:
        store = await rig.client.store()
        rig.bus.add_background(0.55)
        await trio.sleep(2)
        batches.clear()
        await trio.sleep(4)
        assert [count / 4 < 16 for count in batches.values()] == [True, True], batches
        assert rig.client.status().load == pytest.approx(0.55, abs=0.04)

        heard = await RawPeer(await rig.bus.open()).ask("18EAF826#00EE00", seconds=0.1)
        assert any(line.startswith("18EEFFF8") for line in heard)
        await trio.sleep(2)
        with trio.fail_after(0.25):
            await store.space()


async def test_a_paced_read_wakes_a_few_times_a_window(autojump_clock, batches, tmp_path):
    (tmp_path / "A").write_bytes(noise(20_000))
    async with open_rig(Served(tmp_path, max_load=80), bus=SimBus(), max_load=80) as rig:
        store = await rig.client.store()
        rig.bus.add_background(0.35)
        await trio.sleep(2)
        batches.clear()
        began = trio.current_time()
        assert await get(store, ("A",)) == noise(20_000)
        seconds = trio.current_time() - began
        assert max(batches.values()) / seconds < 200, batches
        assert 20_000 / seconds > 0.88 * (0.80 - 0.35) * 12_800


def test_only_a_bus_that_outruns_its_bit_rate_keeps_a_node_awake():
    torrent = Torrent(250_000)
    full_wire = [(146, 0.08), (146, 0.16), (27, 0.175), (12, 0.1751)]  # the last was held up
    assert not any(torrent.goes_on(*batch) for batch in full_wire)
    assert torrent.goes_on(255, 0.19)
    assert torrent.goes_on(1, 0.2)
    assert not torrent.goes_on(1, 2)
