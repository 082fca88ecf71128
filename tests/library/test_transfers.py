"""The bus is unpaced, and the client paces itself to a tenth of it: 1.2 kB/s for little CPU."""

import errno
import hashlib
import json
import os
import random

import pytest
import trio

import canfs
from canfs import xdg
from canfs.catch_up import Patterns
from canfs.library.download import download
from canfs.library.journal import Journal
from canfs.library.upload import upload
from tests.support.library import Watcher, local_tree, open_can0
from tests.support.rig import Served
from tests.support.terminal import Listed, Stick, Terminal

SIZE = 24_000
OLD, NEW = (random.Random(seed).randbytes(SIZE) for seed in (1, 2))
EDITED = OLD[:6000] + b"edit" + OLD[6004:]
LONG_AGO = 1_700_000_000


async def copy(direction, source, target, on_moved=None, **how):
    watcher = Watcher(on_moved)
    async with canfs.connect("can0", max_load=10, max_message=1000, timeout=3) as connection:
        await direction(connection, str(source), str(target), watcher, **how)
    assert watcher.done == watcher.total
    return watcher


async def interrupted(direction, source, target, after=16_000):
    with trio.CancelScope() as scope:
        await copy(direction, source, target, lambda done: done >= after and scope.cancel())
    assert scope.cancelled_caught


@pytest.mark.parametrize("kind", ["v4", "oldest"])
async def test_a_tree_goes_there_and_back(kind, tmp_path, autojump_clock):
    tree = {"A.BIN": OLD[:3000], "D": None, "D/EMPTY": b"", "D/E": None}
    terminal = Terminal(kind, {f"T/{name}": data for name, data in tree.items()})
    async with open_can0(terminal):
        await copy(download, "/T", tmp_path)
        await copy(upload, tmp_path / "T", "/U")
        await copy(download, "/U/.", tmp_path / "T/D/E")
    assert local_tree(tmp_path / "T/D/E") == tree
    assert list((xdg.state_dir() / "transfers").iterdir()) == []


async def test_get_goes_on_where_it_stopped_and_keeps_the_old_file_until_then(
    tmp_path, autojump_clock
):
    (tmp_path / "F").write_bytes(b"old")
    (tmp_path / "F").chmod(0o640)
    async with open_can0(Terminal(files={"F": OLD})):
        await interrupted(download, "/F", tmp_path)
        assert (tmp_path / "F").read_bytes() == b"old"
        assert (await copy(download, "/F", tmp_path)).done <= SIZE - 16_000
    assert local_tree(tmp_path) == {"F": OLD}
    assert (tmp_path / "F").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("kind", "content", "stamp"),
    [("v4", EDITED, None), ("v4", NEW, LONG_AGO), ("no-clock", EDITED, None)],
    ids=["edited in the middle", "replaced under the same stamp", "no clock"],
)
async def test_get_never_joins_two_versions(kind, content, stamp, tmp_path, autojump_clock):
    terminal = Terminal(kind)
    terminal.stick.put("F", OLD, stamp=LONG_AGO)
    async with open_can0(terminal):
        await interrupted(download, "/F", tmp_path)
        terminal.stick.put("F", content, stamp=stamp)
        await copy(download, "/F", tmp_path)
    assert local_tree(tmp_path) == {"F": content}


async def test_get_resumes_from_the_journal_of_the_first_release(tmp_path, autojump_clock):
    (tmp_path / ".canfs-8c98e0477d571a49.part").write_bytes(OLD[:8000])
    terminal = Terminal()
    terminal.stick.put("F", OLD, stamp=LONG_AGO)
    identity = ["get", "A0003D002A6004B0/E82C-0533", "/F", "True", str(tmp_path)]
    name = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]
    (xdg.state_dir() / "transfers").mkdir()
    (xdg.state_dir() / f"transfers/{name}.jsonl").write_text(
        '{"format": 1}\n["/F", {"name": ".canfs-8c98e0477d571a49.part", "size": 24000, '
        '"stamp": 1700000000, "safe": 8000, "unsettled": 3000}]\n'
    )
    async with open_can0(terminal):
        assert (await copy(download, "/F", tmp_path)).done == SIZE - 8000
    assert local_tree(tmp_path) == {"F": OLD}


async def test_get_distrusts_what_it_read_within_the_stamps_two_seconds(tmp_path, autojump_clock):
    terminal = Terminal(files={"F": OLD})
    early_edit = OLD[:1500] + b"edit" + OLD[1504:]
    async with open_can0(terminal):
        await interrupted(download, "/F", tmp_path)
        terminal.stick.put("F", early_edit, stamp=terminal.stick.find("F").stamp)
        await copy(download, "/F", tmp_path)
    assert local_tree(tmp_path) == {"F": early_edit}


async def test_get_starts_again_when_the_file_changes_under_it(tmp_path, autojump_clock):
    terminal = Terminal()
    terminal.stick.put("F", OLD[:8000], stamp=LONG_AGO)

    def change(done):
        terminal.stick.put("F", NEW[:8000], stamp=LONG_AGO + 10)

    async with open_can0(terminal):
        await copy(download, "/F", tmp_path, change)
    assert local_tree(tmp_path) == {"F": NEW[:8000]}


async def keep_appending(terminal, name):
    while True:
        await trio.sleep(0.7)
        terminal.stick.put(name, terminal.stick.get(name) + b"one more row")


@pytest.mark.parametrize("kind", ["v4", "no-clock"])
async def test_get_keeps_a_growing_log_as_far_as_it_went(kind, tmp_path, autojump_clock):
    terminal = Terminal(kind, {"F": OLD[:12_000]})
    async with open_can0(terminal) as rig:
        rig.nursery.start_soon(keep_appending, terminal, "F")
        watcher = await copy(download, "/F", tmp_path)
    kept = (tmp_path / "F").read_bytes()
    assert watcher.done == len(kept) >= 12_000
    assert terminal.stick.get("F").startswith(kept)


@pytest.mark.parametrize("goes_on_growing", [False, True])
async def test_get_does_not_take_a_longer_rewrite_for_growth(
    goes_on_growing, tmp_path, autojump_clock
):
    terminal = Terminal(files={"F": OLD[:12_000]})
    longer = OLD[:3000] + b"inserted" + OLD[3000:12_000]

    def rewrite(done):
        if done == 7000:
            terminal.stick.put("F", longer)
            if goes_on_growing:
                rig.nursery.start_soon(keep_appending, terminal, "F")

    async with open_can0(terminal) as rig:
        await copy(download, "/F", tmp_path, rewrite)
    assert (tmp_path / "F").read_bytes().startswith(longer)


async def test_get_sees_a_rewrite_under_it_without_a_clock(tmp_path, autojump_clock):
    terminal = Terminal("no-clock", {"F": OLD[:4000]})
    async with open_can0(terminal):
        await copy(download, "/F", tmp_path, lambda done: terminal.stick.put("F", NEW[:4000]))
    assert local_tree(tmp_path) == {"F": NEW[:4000]}


@pytest.mark.parametrize("swapped", [False, True])
async def test_get_outlives_a_restart_but_not_a_change_of_stick(swapped, tmp_path, autojump_clock):
    terminal = Terminal(files={"A": b"a", "B": OLD[:8000]})

    def restart(done):
        if done == 4001:
            rig.nursery.start_soon(terminal.restart)
            if swapped:
                terminal.swap(Stick(files={"B": NEW[:8000]}), announce=False)

    async with open_can0(terminal) as rig:
        if swapped:
            with pytest.raises(ConnectionError, match="another stick"):
                await copy(download, "/", tmp_path, restart)
        else:
            assert (await copy(download, "/", tmp_path, restart)).done == 8001
    assert (tmp_path / "B").read_bytes() == (NEW if swapped else OLD)[:8000]


async def test_logs_that_grew_by_a_twentieth_cost_a_tenth_of_their_frames(tmp_path, autojump_clock):
    logs = {f"TLG0000{n}.BIN": random.Random(n).randbytes(42_000) for n in range(5)}
    for name, data in logs.items():
        (tmp_path / name).write_bytes(data[:40_000])
    async with open_can0(Terminal(files=logs)) as rig, canfs.connect("can0") as connection:
        await download(
            connection, "/", str(tmp_path), Watcher(), append_only=Patterns(["tlg*.bin"])
        )
        assert rig.bus.frames <= 5 * 40_000 / 7 / 10
    assert local_tree(tmp_path) == logs


@pytest.mark.parametrize(
    ("content", "how"),
    [
        (NEW[:5000], {}),
        (OLD[:3999], {}),
        (OLD[:2000] + NEW[:2000], {}),
        (OLD[:2000] + b"edit" + OLD[2004:4000], {}),
        (OLD[:5000], {"shortcuts": False}),
        (OLD[:5000], {"force": True}),
    ],
    ids=["replaced", "shorter", "new seam", "written but no longer", "no shortcuts", "forced"],
)
async def test_an_append_only_file_is_fetched_whole(content, how, tmp_path, autojump_clock):
    (tmp_path / "F").write_bytes(OLD[:4000])
    os.utime(tmp_path / "F", (LONG_AGO, LONG_AGO))
    async with open_can0(Terminal(files={"F": content})):
        watcher = await copy(download, "/F", tmp_path, append_only=Patterns(["f"]), **how)
    assert (watcher.done, local_tree(tmp_path)) == (len(content), {"F": content})


async def test_from_canfs_a_grown_and_edited_file_costs_an_eighth(tmp_path, autojump_clock):
    old = random.Random(3).randbytes(200_000)
    new = old[:100_000] + b"edit" + old[100_004:] + NEW[:10_000]
    (tmp_path / "usb").mkdir()
    (tmp_path / "usb/F").write_bytes(new)
    (tmp_path / "F").write_bytes(old)
    async with open_can0(Served(tmp_path / "usb")) as rig, canfs.connect("can0") as connection:
        await download(connection, "/F", str(tmp_path), Watcher())
        assert rig.bus.frames <= len(old) / 7 / 8
    assert (tmp_path / "F").read_bytes() == new


@pytest.mark.parametrize(
    ("content", "most"), [(OLD[:9000], 4000), (EDITED[:9000], 9000)], ids=["grown", "edited"]
)
async def test_from_canfs_a_part_is_resumed_if_its_hashes_match(
    content, most, tmp_path, autojump_clock
):
    (tmp_path / "usb").mkdir()
    (tmp_path / "usb/F").write_bytes(OLD[:8500])
    async with open_can0(Served(tmp_path / "usb")):
        await interrupted(download, "/F", tmp_path, after=6500)
        (tmp_path / "usb/F").write_bytes(content)
        assert (await copy(download, "/F", tmp_path)).done <= most
    assert (tmp_path / "F").read_bytes() == content


async def test_an_append_only_file_resumes_though_it_has_grown(tmp_path, autojump_clock):
    terminal = Terminal("no-clock", {"F": OLD[:8000]})
    async with open_can0(terminal):
        await interrupted(download, "/F", tmp_path, after=6000)
        terminal.stick.put("F", OLD[:9000])
        assert (await copy(download, "/F", tmp_path, append_only=Patterns(["F"]))).done == 3000
    assert local_tree(tmp_path) == {"F": OLD[:9000]}


async def test_get_skips_unchanged_files_unless_forced_or_too_fresh_to_tell(
    tmp_path, autojump_clock
):
    terminal = Terminal()
    for name in ("SAME", "EDITED"):
        terminal.stick.put(name, b"one", stamp=LONG_AGO)
    terminal.stick.put("FRESH", b"one", stamp=terminal.epoch + 2)
    async with open_can0(terminal):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("time.time", lambda: terminal.epoch + 2)
            await copy(download, "/", tmp_path)
        terminal.stick.put("EDITED", b"two", stamp=LONG_AGO + 2)
        assert (await copy(download, "/", tmp_path)).names == ["/EDITED", "/FRESH"]
        assert len((await copy(download, "/", tmp_path, force=True)).names) == 3
    assert (tmp_path / "SAME").stat().st_mtime == LONG_AGO


async def test_get_writes_nothing_outside_its_target(tmp_path, autojump_clock):
    outside, target = tmp_path / "outside", tmp_path / "target"
    outside.mkdir()
    target.mkdir()
    (outside / "file").write_bytes(b"mine")
    (target / "D").symlink_to(outside)
    (target / "F").symlink_to(outside / "file")
    os.mkfifo(target / "PIPE")
    terminal = Terminal(files={"D/X": b"x", "F": b"x", "PIPE": b"x", "OK": b"x"})
    hostile = [Listed(name) for name in (b"..", b"../outside/y", str(outside / "z").encode())]
    terminal.listing_hook = lambda path, entries: entries if path else [*hostile, *entries]
    async with open_can0(terminal):
        watcher = await copy(download, "/", target)
    assert [error.filename for error in watcher.failures] == [
        "/",
        *(str(target / name) for name in ("D", "F", "PIPE")),
    ]
    assert local_tree(outside) == {"file": b"mine"}
    assert (target / "OK").read_bytes() == b"x"


async def test_get_follows_no_symlink_that_is_swapped_in_meanwhile(tmp_path, autojump_clock):
    outside, target = tmp_path / "outside", tmp_path / "target"
    outside.mkdir()

    def swap(done):
        if not (target / "D").is_symlink():
            (target / "D").rename(target / "moved")
            (target / "D").symlink_to(outside)

    async with open_can0(Terminal(files={"D/A": b"a", "D/B": b"b"})):
        assert len((await copy(download, "/", target, swap)).failures) == 1
    assert local_tree(outside) == {}


async def test_a_resumed_folder_is_not_copied_into_itself_or_sent_twice(tmp_path, autojump_clock):
    terminal = Terminal()
    terminal.stick.put("D/A", b"a", stamp=LONG_AGO)
    terminal.stick.put("D/B", OLD, stamp=LONG_AGO)
    async with open_can0(terminal):
        await interrupted(download, "/D", tmp_path / "copy")
        assert (await copy(download, "/D", tmp_path / "copy")).names == ["/D/B"]
        await interrupted(upload, tmp_path / "copy", "/E")
        assert (await copy(upload, tmp_path / "copy", "/E")).names == ["/E/B"]
    assert local_tree(tmp_path / "copy") == {"A": b"a", "B": OLD}
    assert [name for name in terminal.stick.tree() if name[0] == "E"] == ["E", "E/A", "E/B"]
    assert terminal.stick.get("E/B") == OLD


@pytest.mark.parametrize("content", [OLD, EDITED], ids=["unchanged", "edited"])
async def test_put_outlives_the_ignition_and_never_joins_two_versions(
    content, tmp_path, autojump_clock
):
    local = tmp_path / "F"
    local.write_bytes(OLD)
    terminal = Terminal(files={"F": b"old"})

    async def switch_off():
        await trio.sleep(14)
        terminal.power_off()

    async with open_can0(terminal) as rig:
        rig.nursery.start_soon(switch_off)
        with pytest.raises(ConnectionError):
            await copy(upload, local, "/")
        assert terminal.stick.get("F") == b"old"
        before = local.stat()
        local.write_bytes(content)
        os.utime(local, ns=(before.st_atime_ns, before.st_mtime_ns))
        await terminal.power_on()
        sent = (await copy(upload, local, "/")).done
    assert terminal.stick.tree() == {"F": content}
    assert sent < SIZE - 6004 if content is OLD else sent == SIZE


async def test_put_counts_no_byte_before_the_bus_can_have_carried_it(tmp_path, autojump_clock):
    (tmp_path / "F").write_bytes(OLD[:12_000])
    rates = []
    async with open_can0():
        began = trio.current_time()
        await copy(
            upload, tmp_path / "F", "/", lambda n: rates.append(n / (trio.current_time() - began))
        )
    assert max(rates) < 1400


async def test_many_small_files_cost_few_frames_beyond_their_143(tmp_path, autojump_clock):
    for number in range(20):
        (tmp_path / f"F{number}.XML").write_bytes(OLD[:1000])
    async with open_can0() as rig, canfs.connect("can0", max_load=100) as connection:
        await upload(connection, str(tmp_path), "/D", Watcher())
        assert rig.bus.frames < 20 * 220


async def test_a_server_that_fails_in_mid_replace_leaves_one_whole_copy(tmp_path, autojump_clock):
    (tmp_path / "F").write_bytes(b"new")
    terminal = Terminal(files={"F": b"old"})

    def drop_the_old_file_and_fail(request):
        if request.command == "move":
            terminal.stick.root.children.pop("F", None)
            return 9
        return None

    terminal.before = drop_the_old_file_and_fail
    async with open_can0(terminal):
        (failure,) = (await copy(upload, tmp_path / "F", "/")).failures
        ((part, data),) = terminal.stick.tree().items()
        assert (data, part in failure.strerror) == (b"new", True)
        terminal.before = None
        await copy(upload, tmp_path / "F", "/")
    assert terminal.stick.tree() == {"F": b"new"}


async def test_put_checks_the_part_that_it_finds(tmp_path, autojump_clock):
    (tmp_path / "F").write_bytes(OLD)
    terminal = Terminal()
    async with open_can0(terminal):
        await interrupted(upload, tmp_path / "F", "/")
        ((part, data),) = terminal.stick.tree().items()
        terminal.stick.put(part, data[:-10] + bytes(10))
        await copy(upload, tmp_path / "F", "/")
    assert terminal.stick.tree() == {"F": OLD}


@pytest.mark.parametrize("mode", ["ab", "r+b"])
async def test_put_sends_a_growing_log_as_it_was_but_no_file_that_is_rewritten(
    mode, tmp_path, monkeypatch, autojump_clock
):
    monkeypatch.setattr("canfs.library.upload._BLOCK", 4096)
    (tmp_path / "F").write_bytes(OLD[:9000])

    def change(watcher, name):
        with open(tmp_path / "F", mode) as file:
            file.write(NEW[:9000])

    monkeypatch.setattr(Watcher, "started", change)
    terminal = Terminal(files={"F": b"old"})
    async with open_can0(terminal):
        failures = (await copy(upload, tmp_path / "F", "/")).failures
    assert terminal.stick.tree() == {"F": OLD[:9000] if mode == "ab" else b"old"}
    assert len(failures) == (mode != "ab")


async def test_put_takes_no_file_of_proc_for_an_empty_one(autojump_clock):
    terminal = Terminal(files={"F": b"old"})
    async with open_can0(terminal):
        (failure,) = (await copy(upload, "/proc/version", "/F")).failures
    assert (failure.filename, terminal.stick.tree()) == ("/proc/version", {"F": b"old"})


async def test_put_on_a_full_stick_leaves_it_as_it_was(tmp_path, autojump_clock):
    (tmp_path / "F").write_bytes(OLD)
    terminal = Terminal(sticks=[Stick(files={"F": b"old"}, capacity=5000)])
    async with open_can0(terminal):
        with pytest.raises(OSError, match="'/F'") as caught:
            await copy(upload, tmp_path / "F", "/")
    assert caught.value.errno == errno.ENOSPC
    assert terminal.stick.tree() == {"F": b"old"}


async def test_put_reports_what_the_volume_cannot_hold_and_sends_the_rest(tmp_path, autojump_clock):
    for name in ("A", "a", "what?", "LOCKED", "Z"):
        (tmp_path / name).write_text(name)
    (tmp_path / "link").symlink_to("A")
    terminal = Terminal()
    terminal.stick.put("LOCKED", b"old", read_only=True)
    async with open_can0(terminal):
        failures = (await copy(upload, f"{tmp_path}/.", "/")).failures
    assert {os.path.basename(e.filename) for e in failures} == {"a", "what?", "LOCKED", "link"}
    assert terminal.stick.tree() == {"A": b"A", "LOCKED": b"old", "Z": b"Z"}


async def test_without_a_state_folder_a_transfer_works_and_leaves_no_part(
    tmp_path, monkeypatch, caplog, autojump_clock
):
    monkeypatch.setenv("XDG_STATE_HOME", "/dev/null/state")
    async with open_can0(Terminal(files={"F": OLD, "G": b"g"})):
        await interrupted(download, "/F", tmp_path, after=2000)
        await copy(download, "/G", tmp_path)
    assert local_tree(tmp_path) == {"G": b"g"}
    assert "cannot be resumed" in caplog.text


def test_a_journal_has_one_holder_survives_a_torn_line_and_spares_a_newer_format():
    with Journal("job") as journal:
        journal.set("a", 1)
        with pytest.raises(OSError, match="already running"), Journal("job"):
            pass
    (path,) = (xdg.state_dir() / "transfers").iterdir()
    path.write_bytes(path.read_bytes() + b'["b", ')
    with Journal("job") as journal:
        assert journal.keys() == ["a"]
    path.write_text('{"format": 2}\n["a", 1]\n')
    with Journal("job") as journal:
        assert journal.get("a") is None
        journal.set("c", 3)
    assert path.read_text() == '{"format": 2}\n["a", 1]\n'


async def test_put_gives_a_file_its_time_where_the_server_can(tmp_path, autojump_clock):
    (tmp_path / "usb").mkdir()
    (tmp_path / "F").write_bytes(b"f")
    os.utime(tmp_path / "F", (LONG_AGO, LONG_AGO))
    async with open_can0(Served(tmp_path / "usb")):
        await copy(upload, tmp_path / "F", "/")
    assert (tmp_path / "usb/F").stat().st_mtime == LONG_AGO


async def upload_a_base(local, data):
    """So that the next `put` may start from the server's copy of it."""
    local.write_bytes(data)
    async with canfs.connect("can0", max_load=100) as connection:
        await upload(connection, str(local), "/", Watcher())
    await trio.sleep(10)


async def test_a_forced_put_rests_on_nothing(tmp_path, autojump_clock):
    terminal = Terminal()
    async with open_can0(terminal):
        await upload_a_base(tmp_path / "F", OLD[:7000])
        terminal.stick.put("F", EDITED[:7000], stamp=terminal.stick.find("F").stamp)
        await copy(upload, tmp_path / "F", "/", force=True)
    assert terminal.stick.tree() == {"F": OLD[:7000]}


async def test_a_resumed_put_keeps_no_byte_of_the_file_it_replaces(tmp_path, autojump_clock):
    local, terminal = tmp_path / "F", Terminal()
    new = OLD[:3000] + NEW[3000:22_000] + OLD[22_000:]
    async with open_can0(terminal):
        await upload_a_base(local, OLD)
        local.write_bytes(new)
        await interrupted(upload, local, "/", after=4000)
        assert [*map(len, terminal.stick.tree().values())] == [SIZE, SIZE]
        terminal.stick.delete("F")
        await interrupted(upload, local, "/", after=2000)
        assert (await copy(upload, local, "/")).done < SIZE - 6000
    assert terminal.stick.tree() == {"F": new}


async def test_put_sends_only_what_changed_night_after_night(tmp_path, autojump_clock):
    logs = {f"TLG0000{n}.BIN": random.Random(n).randbytes(40_000) for n in range(5)}
    nights = [
        (bytes, 1.05),
        (lambda data: data + NEW[:2000], 0.1),
        (lambda data: data[:20_000] + b"8 bytes!" + data[20_008:], 0.1),
        (bytes, 0.05),
    ]
    terminal = Terminal("v3")
    async with open_can0(terminal) as rig:
        for change, budget in nights:
            logs, frames = {name: change(data) for name, data in logs.items()}, rig.bus.frames
            for name, data in logs.items():
                (tmp_path / name).write_bytes(data)
            async with canfs.connect("can0", max_load=100) as connection:
                await upload(connection, f"{tmp_path}/.", "/", Watcher())
            assert rig.bus.frames - frames <= budget * sum(map(len, logs.values())) / 7
            assert terminal.stick.tree() == logs
            await trio.sleep(10)
