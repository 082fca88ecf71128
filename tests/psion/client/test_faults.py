"""The store's contract on a bad day."""

import errno

import pytest
import trio

from canfs.psion.client.client import open_client
from canfs.psion.client.options import ClientOptions
from canfs.psion.port import BAUDS
from canfs.store import Interrupted, PartlyListed, Unreachable, VolumeGone, WritesLost
from tests.support.psion import Cable, Card, StrictPsion, open_rig
from tests.support.stores import get, names, noise, put

A, B, NEW = ("A",), ("B",), ("NEW",)


@pytest.fixture
async def rig(variant):
    async with open_rig(StrictPsion(variant, {"A": b"aaa", "B": b"b"}), timeout=20) as rig:
        yield rig


@pytest.fixture
async def store(rig):
    return await rig.client.store()


@pytest.fixture
async def card(rig):
    rig.device.slots[rig.device.slot] = Card({"A": b"card"}, serial=7)
    return await rig.client.store(rig.device.slot.lower() + ":")


@pytest.mark.parametrize("baud", BAUDS)
async def test_the_rate_is_found_within_the_usual_wait(autojump_clock, variant, baud):
    async with open_rig(StrictPsion(variant, baud=baud)) as rig:
        assert rig.client.status().server == f"Psion {variant.upper()} at {baud} baud"


@pytest.mark.parametrize("echoes", [False, True])
async def test_without_a_device_the_message_says_what_to_check(autojump_clock, echoes):
    cable = Cable()
    if echoes:
        cable.computer.far = cable.computer
    async with open_client(cable.computer, ClientOptions()) as client:
        with pytest.raises(Unreachable, match=r"no Psion answers.*cable.*remote link is on"):
            await client.connect()
    assert trio.current_time() == 8


async def test_noise_costs_only_time(autojump_clock, rig, store):
    rig.cable.noise = 1 / 2000
    await put(store, NEW, noise(30_000))
    assert await get(store, NEW) == rig.device.files["NEW"] == noise(30_000)
    assert rig.client.status().retries > 10
    assert store.interruptions == 0


async def test_a_slow_line_is_not_flooded_with_repeats(autojump_clock, rig, store):
    rig.cable.latency = 0.3
    await put(store, NEW, noise(40_000))
    assert rig.cable.bytes < 1.25 * 40_000


async def test_a_pulled_cable_is_noticed_unasked(autojump_clock, rig, store):
    rig.cable.pull()
    await trio.sleep(20)
    assert (rig.client.online, store.interruptions) == (False, 1)
    assert rig.client.status().server.startswith("Psion")
    rig.cable.plug()
    await rig.client.wait_online()
    assert await get(store, A) == b"aaa"


async def test_calls_wait_out_the_timeout_and_then_fail_at_once(autojump_clock, rig, store):
    rig.cable.pull()
    began = trio.current_time()
    for _ in range(2):
        with pytest.raises(Unreachable, match="remote link"):
            await store.stat(A)
        assert trio.current_time() - began == pytest.approx(20, abs=0.1)


async def test_a_file_server_that_stops_answering_is_given_up(autojump_clock, rig, store):
    rig.device.mute = True
    with pytest.raises(Unreachable):
        await store.stat(A)
    rig.device.mute = False
    assert (await store.stat(A)).size == 3


async def test_an_adapter_may_go_and_come_back(autojump_clock, rig, store):
    rig.cable.computer.set_adapter(False)
    with pytest.raises(Unreachable, match="adapter is gone"):
        await store.stat(A)
    rig.cable.computer.set_adapter(True)
    await rig.client.wait_online()
    assert (await get(store, A), store.interruptions) == (b"aaa", 1)


async def test_after_a_reset_a_writer_hears_once_and_a_reader_goes_on(autojump_clock, rig, store):
    assert await store.read(A, 0, 1) == b"a"
    await store.write(B, 1, b"lost")
    await rig.device.reset()
    assert await store.read(A, 1, 5) == b"aa"
    with pytest.raises(WritesLost):
        await store.commit(B)
    assert await store.open_for_writing(B) == 1
    assert store.interruptions == 1


@pytest.mark.parametrize("command", ["write", "close"])
async def test_no_lost_answer_passes_for_saved_data(autojump_clock, rig, store, command):
    rig.device.lose_answer = command
    with pytest.raises(WritesLost):
        await put(store, NEW, b"data")


async def test_a_cancelled_commit_leaves_the_loss_for_the_next(autojump_clock, rig, store):
    await store.write(B, 1, b"lost")
    rig.device.lose_answer = "close"
    with trio.move_on_after(0.001):
        await store.commit(B)
    await trio.sleep(10)
    with pytest.raises(WritesLost):
        await store.commit(B)


@pytest.mark.parametrize("reused", [False, True])
async def test_a_delete_whose_answer_was_lost_happens_once(autojump_clock, rig, store, reused):
    rig.device.lose_answer = "delete"
    if reused:
        rig.device.after["delete"] = lambda: rig.device.slots[rig.device.internal].put("A", b"new!")
    await store.remove(A, is_dir=False)
    assert rig.device.files == {"B": b"b"} | ({"A": b"new!"} if reused else {})


@pytest.mark.parametrize("reused", [False, True])
async def test_a_rename_whose_answer_was_lost_happens_once(
    autojump_clock, rig, store, variant, reused
):
    command = rig.device.lose_answer = "replace" if variant == "epoc" else "rename"
    if reused:
        rig.device.after[command] = lambda: rig.device.slots[rig.device.internal].put("A", b"new!")
    await store.move(A, B, is_dir=False, replace=True)
    assert rig.device.files == {"B": b"aaa"} | ({"A": b"new!"} if reused else {})


@pytest.mark.parametrize("happened", [False, True])
async def test_a_file_that_grows_during_an_unanswered_rename_is_moved_once(
    autojump_clock, happened
):
    async with open_rig(StrictPsion("epoc", {"A": b"aaa", "B": b"b"})) as rig:
        store, device = await rig.client.store(), rig.device
        device.lose_answer = "replace"
        state = {"B": b"aaa+"} if happened else {"A": b"aaa+", "B": b"b"}
        device.after["replace"] = lambda: device.slots.update(C=Card(state, serial=0xC0FFEE))
        await store.move(A, B, is_dir=False, replace=True)
        assert device.files == {"B": b"aaa+"}


async def test_a_source_in_use_costs_the_target_nothing(autojump_clock, rig, store):
    rig.device._open_file(f"{rig.device.internal}:\\A", "open", writing=False, shared=True)
    with pytest.raises(OSError, match="in use on the Psion"):
        await store.move(A, B, is_dir=False, replace=True)
    assert rig.device.files == {"A": b"aaa", "B": b"b"}


async def test_once_trust_has_run_out_nothing_is_changed_or_repeated(autojump_clock, rig, store):
    store.trust(0)
    rig.device.lose_answer = "entry"
    with pytest.raises(Interrupted):
        await store.remove(A, is_dir=False)
    with pytest.raises(Interrupted):
        await store.open_for_writing(A)
    assert await names(store) == ["A", "B"]
    store.trust(store.interruptions)
    await store.remove(A, is_dir=False)


@pytest.mark.parametrize(
    ("command", "change", "left"),
    [
        ("rename", lambda store: store.move(A, ("a",), is_dir=False, replace=False), "a"),
        ("copy", lambda store: store.copy(A, NEW, is_dir=False, replace=False), "A"),
    ],
)
async def test_an_interruption_leaves_no_spare_name_behind(autojump_clock, command, change, left):
    async with open_rig(StrictPsion("epoc", {"A": b"aaa"})) as rig:
        store = await rig.client.store()
        store.trust(0)
        if command == "rename":  # the first is refused
            rig.device.after["rename"] = lambda: rig.device.after.update(
                rename=lambda: setattr(rig.device, "lose_answer", "rename")
            )
        else:
            rig.device.lose_answer = command
        with pytest.raises(Interrupted):
            await change(store)
        assert await names(store) == [left]


async def test_a_full_drive_takes_what_fits_and_then_says_so(autojump_clock, rig, store):
    rig.device.slots[rig.device.internal].size = 3000
    with pytest.raises(OSError, check=lambda error: error.errno == errno.ENOSPC):
        await put(store, NEW, noise(5000))
    size = await store.open_for_writing(NEW)
    assert 0 < size < 3000
    assert await get(store, NEW) == noise(5000)[:size]


async def test_an_empty_slot_is_no_volume_and_the_rom_is_read_only(autojump_clock, rig, variant):
    assert await rig.client.volumes() == (["C", "Z"] if variant == "epoc" else ["M"])
    for letter in (rig.device.slot, "USB", ""):
        with pytest.raises(Unreachable, match=f"no drive {letter}, or no card"):
            await rig.client.store(letter)
    if variant == "epoc":
        rom = await rig.client.store("Z")
        assert await get(rom, ("System", "Boot")) == b"rom"
        with pytest.raises(OSError, check=lambda error: error.errno == errno.EROFS):
            await rom.mkdir(NEW)


@pytest.mark.parametrize("says", ["not ready", "not found", "no path"])
async def test_a_card_pulled_between_two_requests_never_passes_for_a_missing_file(
    autojump_clock, rig, card, says
):
    rig.device.empty_slot_says = says
    rig.device.after["volume"] = lambda: rig.device.slots.update({rig.device.slot: None})
    with pytest.raises(VolumeGone):
        await card.stat(A)
    assert card.gone


async def test_nothing_reaches_another_card(autojump_clock, rig, card):
    other = rig.device.slots[rig.device.slot] = Card({"A": b"other"}, serial=8)
    with pytest.raises(VolumeGone):
        await card.empty(A)
    assert other.files == {"A": b"other"}
    now = await rig.client.store(rig.device.slot)
    assert await get(now, A) == b"other"
    assert now.volume.identity != card.volume.identity  # or a later run would take it for the first


@pytest.mark.parametrize(
    "then", [lambda card: card.write(A, 8, b"more"), lambda card: card.commit(A)]
)
async def test_a_card_that_was_out_for_a_moment_loses_its_writers_data(
    autojump_clock, rig, card, then
):
    await card.write(A, 4, b"lost")
    rig.device.slots[rig.device.slot] = Card({"A": b"card"}, serial=7)
    with pytest.raises(WritesLost):
        await then(card)
    assert await get(card, A) == b"card"


async def test_another_psion_on_the_cable_is_another_volume(autojump_clock):
    async with open_rig(StrictPsion("epoc", {"A": b"a"})) as rig:
        store = await rig.client.store()
        rig.device.slots["C"] = Card(serial=99)
        await rig.device.reset()
        with pytest.raises(VolumeGone):
            await store.stat(A)
        assert (await rig.client.store()).volume.identity != store.volume.identity


async def test_readers_keep_few_handles_and_not_for_long(autojump_clock, rig, store):
    for number in range(20):
        rig.device.slots[rig.device.internal].put(f"F{number}", b"xy")
        assert await store.read((f"F{number}",), 0, 1) == b"x"
    await trio.sleep(5)
    assert rig.device.handles == {}


async def test_a_copy_is_not_slowed_by_asking_for_its_size(autojump_clock, rig, store):
    rig.device.requests.clear()
    for size in (3, 5, 7):
        assert await store.open_for_writing(A) == size
        await store.write(A, size, b"xx")
    assert rig.device.requests == ["open", "seek", "write", "write", "write"]
    await store.write(A, 0, b"y")
    assert await store.open_for_writing(A) == 9


async def test_the_size_is_right_where_a_seek_does_not_stop_at_the_end(autojump_clock, rig, store):
    rig.device.seek_stops = False
    await store.write(A, await store.open_for_writing(A), b"xx")
    assert await store.open_for_writing(A) == 5
    assert await get(store, A) == b"aaaxx"


@pytest.mark.parametrize("name", ["X/Y", "WHAT?", "a"])
async def test_a_name_that_cannot_be_reached_is_not_hidden(autojump_clock, rig, store, name):
    rig.device.slots[rig.device.internal].put("C", b"c").name = name
    with pytest.raises(PartlyListed, match="rename that on the Psion") as raised:
        await store.list(())
    assert [entry.name for entry in raised.value.entries] == ["A", "B"]


async def test_a_listing_of_100_files_is_small(autojump_clock, rig, store):
    for number in range(98):
        rig.device.slots[rig.device.internal].put(f"FILE{number:04}.TXT", b"x")
    before = rig.cable.bytes
    assert len(await store.list(())) == 100
    assert rig.cable.bytes - before < 6000
    assert len(await store.list((), limit=3)) == 3
