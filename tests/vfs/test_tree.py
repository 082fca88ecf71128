"""POSIX semantics that the comparison with a local folder does not reach."""

import errno
import os

import pytest
import trio

from canfs.store import MAX_FILE_SIZE
from canfs.vfs.metadata import Metadata
from tests.support.terminal import Listed, Stick, Terminal
from tests.vfs.harness import APPEND, CREATE, MKSTEMP, REPLACE, at, fails, mount, mounted, open_bus

LARGE = bytes(range(256)) * 160


@pytest.mark.parametrize("name", ["a*b", "a\\b", "x" * 256])
async def test_a_name_that_cannot_be_held_is_refused(autojump_clock, name):
    async with mounted(Terminal(files={"F": b"kept"})) as shell:
        for make in (
            lambda: shell.fs.open((name,), CREATE),
            lambda: shell.fs.mkdir((name,)),
            lambda: shell.fs.rename(("F",), (name,)),
        ):
            with fails(errno.EINVAL, errno.ENAMETOOLONG):
                await make()
        assert shell.stick.tree() == {"F": b"kept"}


@pytest.mark.parametrize(
    ("kind", "name", "temporary"),
    [
        ("8.3", "TASKDATA.XML", ".TASKDATA.XML.aB3dE9"),
        ("8.3", "A.TXT", "sedaB3dE9"),
        ("8.3", "LOG.DB", "LOG.DB-journal"),
        ("8.3", "A.TXT", "tmp_x81kq0z"),
        ("v2", "x" * 31, f".{'x' * 31}.aB3dE9"),
        ("v4", "x" * 254, f".{'x' * 247}.aB3dE9"),
    ],
)
async def test_temporary_names_fit_wherever_the_name_does(autojump_clock, kind, name, temporary):
    async with open_bus(Terminal(kind)) as rig:
        async with mount(rig) as shell:
            await shell.put(temporary, b"new", MKSTEMP)
            assert await shell.ls() == [temporary]
        async with mount(rig) as shell:
            await shell.mv(temporary, name)
        assert shell.stick.tree() == {name: b"new"}


async def test_rsync_fails_before_it_sends_a_file_whose_name_will_not_fit(autojump_clock):
    async with mounted(Terminal("8.3")) as shell:
        with fails(errno.EINVAL, errno.ENAMETOOLONG):
            await shell.fs.open((".much too long.txt.aB3dE9",), MKSTEMP)


async def test_lower_case_stays_on_an_upper_case_volume(autojump_clock, tmp_path):
    """Else `rsync --delete-after` would delete what it has just copied."""
    async with open_bus(Terminal("8.3")) as rig:
        async with mount(rig, tmp_path) as shell:
            await shell.rsync("dir", {"a.txt": b"one"})
        assert shell.stick.tree() == {"DIR": None, "DIR/A.TXT": b"one"}
        async with mount(rig, tmp_path) as shell:
            assert (await shell.ls(), await shell.ls("dir")) == (["dir"], ["a.txt"])


@pytest.mark.parametrize("kind", ["v4", "8.3"])
async def test_two_spellings_are_one_file(autojump_clock, kind):
    async with mounted(Terminal(kind)) as shell:
        async with shell.open("note.txt", REPLACE) as file:
            await file.write(0, b"keep")
            assert await shell.cat("Note.TXT") == b"keep"
            await shell.mv("note.txt", "NOTE.TXT")
            await file.write(4, b"!")
        assert shell.fs.key(("note.txt",)) == shell.fs.key(("NOTE.TXT",))
        assert await shell.ls() == ["NOTE.TXT"]
        assert shell.stick.tree() == {"NOTE.TXT": b"keep!"}


async def test_a_listing_without_end_is_an_error(autojump_clock, monkeypatch):
    monkeypatch.setattr("canfs.vfs.mirror.lookups.MAX_ENTRIES", 200)
    async with mounted(Terminal(files={"F": b""})) as shell:
        shell.terminal.listing_hook = lambda path, entries: (
            Listed(b"F%d" % n, *entries[0][1:]) for n in range(10**9)
        )
        with fails(errno.EIO):
            await shell.ls()
        assert await shell.find("F")


async def test_a_file_made_behind_a_cached_miss_is_not_overwritten(autojump_clock):
    async with mounted() as shell:
        await shell.put("MINE", b"mine")
        for name in ("A", "B", "C"):
            assert not await shell.find(name)
            shell.stick.put(name, b"theirs")
        with fails(errno.EEXIST):
            await shell.fs.open(at("A"), CREATE)
        with fails(errno.EEXIST):
            await shell.fs.rename(at("MINE"), at("B"), replace=False)
        await shell.mv("MINE", "C")
        assert shell.stick.tree() == {"A": b"theirs", "B": b"theirs", "C": b"mine"}


async def test_changes_on_the_server_show(autojump_clock):
    async with mounted(Terminal(files={"F": b"one ", "GONE": b""})) as shell:
        assert await shell.ls() == ["F", "GONE"]
        shell.stick.put("F", b"one two ")
        shell.stick.put("NEW", b"new", hidden=True)
        assert await shell.cat("F") == b"one two "
        assert await shell.cat("NEW") == b"new"
        shell.stick.put("F", b"one two three ")
        await shell.put("F", b"four", APPEND)
        assert shell.stick.get("F") == b"one two three four"
        await shell.ls()
        shell.stick.delete("GONE")
        await trio.sleep(4)
        assert await shell.ls() == ["F", "NEW"]


async def test_forgetting_makes_the_next_answer_fresh(autojump_clock):
    async with mounted(Terminal(files={"D/F": b""})) as shell:
        await shell.ls("D")
        shell.stick.put("D/F", b"x")
        shell.fs.forget(at("D/F"))
        assert (await shell.find("D/F")).size == 1
        await shell.ls("D")
        shell.stick.put("D/G", b"")
        shell.fs.forget(())
        assert await shell.ls("D") == ["F", "G"]


async def test_a_reader_follows_a_growing_file(autojump_clock):
    async with mounted(Terminal(files={"F": b"one"})) as shell, shell.open("F") as file:
        assert await file.read(0, 100) == b"one"
        shell.stick.put("F", b"onetwo")
        await trio.sleep(4)
        assert await file.read(3, 100) == b"two"


async def test_a_killed_reader_frees_the_bus(autojump_clock):
    async with mounted(Terminal(files={"F": LARGE * 5}), paced=True) as shell:
        with trio.move_on_after(2):
            await shell.cat("F")
        await trio.sleep(1.2)
        with shell.rig.counting() as sent:
            await trio.sleep(3)
        assert len(sent) < 10
        assert not shell.terminal.handles


async def test_files_up_to_4_gib(autojump_clock):
    async with mounted() as shell:
        shell.stick.put("HUGE", b"", size=MAX_FILE_SIZE - 4)
        async with shell.open("HUGE", os.O_RDWR) as file:
            await file.write(3 * 2**30, b"middle")
            await file.write(MAX_FILE_SIZE - 4, b"last")
            assert await file.read(3 * 2**30 - 1, 8) == b"\0middle\0"
            with fails(errno.EFBIG):
                await file.write(MAX_FILE_SIZE, b"!")
            with fails(errno.EFBIG):
                await file.truncate(MAX_FILE_SIZE + 1)
        assert shell.stick.get("HUGE", MAX_FILE_SIZE - 4) == b"last"


async def test_a_hole_that_cannot_fit_is_refused_at_once(autojump_clock):
    async with mounted(Terminal(sticks=[Stick(capacity=10**6)])) as shell:
        async with shell.open("F", CREATE) as file:
            with fails(errno.ENOSPC):
                await file.truncate(10**9)
        assert not shell.terminal.count("write")


async def test_shrinking_on_a_full_stick_keeps_the_old_bytes(autojump_clock):
    async with mounted(Terminal(sticks=[Stick(files={"F": LARGE[:900]}, capacity=1000)])) as shell:
        async with shell.open("F", os.O_WRONLY) as file:
            with fails(errno.ENOSPC):
                await file.truncate(500)
        assert shell.stick.tree() == {"F": LARGE[:900]}


@pytest.mark.parametrize("command", ["read", "write", "move"])
@pytest.mark.parametrize("remount", [False, True])
async def test_shrinking_through_an_outage_leaves_nothing(
    autojump_clock, tmp_path, command, remount
):
    async def come_back():
        await rig.terminal.power_on()
        await rig.client.wait_online()
        await shell.ls()
        await trio.sleep(20)

    async with open_bus(Terminal(files={"F": b"0123456789"}), timeout=3) as rig:
        async with mount(rig, tmp_path) as shell:
            file = await shell.fs.open(at("F"), os.O_WRONLY)
            rig.terminal.before = lambda request: (
                request.command == command and rig.terminal.power_off("everything")
            )
            with fails(errno.EIO):
                await file.truncate(5)
            rig.terminal.before = None
            await file.release()
            if not remount:
                await come_back()
        if remount:
            async with mount(rig, tmp_path) as shell:
                await come_back()
        assert shell.stick.tree() == {"F": b"0123456789"}


@pytest.mark.parametrize("replace", [False, True])
async def test_a_large_open_file_loses_its_name_without_a_download(autojump_clock, replace):
    async with mounted(Terminal("open-files-stay", {"D/F": LARGE, "NEW": b"new"})) as shell:
        async with shell.open("D/F", os.O_RDWR) as file:
            with shell.rig.counting() as sent:
                await (shell.mv("NEW", "D/F") if replace else shell.fs.unlink(at("D/F")))
            assert len(sent) < 200
            assert await shell.ls() == (["D"] if replace else ["D", "NEW"])
            await file.write(1, b"!")
            assert await file.read(0, 3) == b"\0!\2"
        assert shell.stick.tree() == {"D": None, "D/F" if replace else "NEW": b"new"}


async def test_a_refused_unlink_leaves_the_open_file_in_place(autojump_clock):
    async with mounted(Terminal(files={"F": b"one"})) as shell:
        async with shell.open("F", os.O_RDWR) as file:
            shell.terminal.before = lambda request: request.command == "delete" and 9
            with fails(errno.EIO):
                await shell.fs.unlink(at("F"))
            await file.write(3, b"two")
        assert shell.stick.tree() == {"F": b"onetwo"}


async def test_a_mode_without_write_is_the_read_only_attribute(autojump_clock):
    async with mounted() as shell:
        async with shell.open("F", CREATE, Metadata(0o444)) as file:
            await file.flush()
            await file.write(0, b"one")
        assert shell.stick.find("F").read_only
        with fails(errno.EACCES):
            await shell.put("F", b"refused")
        await shell.rsync("", {"F": b"newer"}, mode=0o400)
        assert (shell.stick.get("F"), shell.stick.find("F").read_only) == (b"newer", True)
        await shell.fs.set_metadata(at("F"), Metadata(0o644))
        assert not shell.stick.find("F").read_only


async def test_a_read_only_mount_changes_nothing(autojump_clock):
    async with mounted(Terminal(files={"F": b"x", "D": None}), read_only=True) as shell:
        fs = shell.fs
        for change in (
            lambda: fs.open(at("F"), os.O_WRONLY),
            lambda: fs.open(at("F"), os.O_RDONLY | os.O_TRUNC),
            lambda: fs.open(at("G"), os.O_RDONLY | os.O_CREAT),
            lambda: fs.mkdir(at("E")),
            lambda: fs.rmdir(at("D")),
            lambda: fs.unlink(at("F")),
            lambda: fs.rename(at("F"), at("G")),
            lambda: fs.set_metadata(at("F"), Metadata(0o400)),
        ):
            with fails(errno.EROFS):
                await change()
        assert await shell.cat("F") == b"x"


async def test_an_unlink_in_doubt_fails_the_writer(autojump_clock):
    async with mounted(Terminal(files={"F": b"one"}), timeout=3) as shell:
        file = await shell.fs.open(at("F"), APPEND)
        shell.terminal.before = lambda request: (
            request.command == "delete" and shell.terminal.power_off()
        )
        with fails(errno.EIO):
            await shell.fs.unlink(at("F"))
        with fails(errno.EIO):
            await file.write(0, b"into the void")


async def test_a_file_removed_on_the_server_keeps_off_its_successor(autojump_clock):
    async with mounted(Terminal(files={"F": b"old", "G": b"new"})) as shell:
        async with shell.open("F", os.O_RDWR) as file:
            await trio.sleep(5)
            shell.stick.delete("F")
            await shell.mv("G", "F")
            with fails(errno.ESTALE):
                await file.write(0, b"OLD")
        assert shell.stick.tree() == {"F": b"new"}


@pytest.mark.parametrize("removed", ["D", "D/F"])
async def test_it_keeps_off_a_successor_that_came_with_its_folder(autojump_clock, removed):
    async with mounted(Terminal(files={"D/F": b"old", "E/F": b"new"})) as shell:
        file = await shell.fs.open(at("D/F"), os.O_RDWR)
        await trio.sleep(5)
        shell.stick.delete(removed)
        await shell.mv("E", "D")
        await file.write(0, b"OLD")
        with fails(errno.ESTALE):
            await file.flush()
        await file.release()
        assert shell.stick.tree() == {"D": None, "D/F": b"new"}


async def test_a_stopped_read_is_not_a_short_one(autojump_clock):
    async def read():
        with fails(errno.EINTR):
            await file.read(0, len(LARGE))

    terminal = Terminal(files={"F": LARGE})
    async with mounted(terminal, paced=True) as shell, shell.open("F") as file:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(read)
            await trio.sleep(1)
            file.abandon()
        assert await file.read(0, 3) == LARGE[:3]


async def test_a_rename_in_doubt_fails_the_writer(autojump_clock):
    async with mounted(Terminal(files={"LOG": b"one"}), timeout=3) as shell:
        file = await shell.fs.open(at("LOG"), APPEND)
        shell.terminal.after = lambda request, answer: (
            shell.terminal.power_off() if request.command == "move" else answer
        )
        with fails(errno.EIO):
            await shell.mv("LOG", "OLD")
        with fails(errno.EIO):
            await file.write(0, b"to which of the two?")


async def test_o_creat_makes_a_file_that_goes_just_after_it_was_looked_up(autojump_clock):
    async with mounted(Terminal(files={"log": b"old"})) as sh:

        def delete_it(request, answer):
            if request.command == "get_date":
                sh.stick.delete("log")
                sh.terminal.after = None
            return answer

        sh.terminal.after = delete_it
        file = await sh.fs.open(at("log"), APPEND)
        await file.write(0, b"new")
        await file.release()
        assert sh.stick.tree() == {"log": b"new"}


async def test_a_temporary_file_goes_once_its_stick_is_back_though_nobody_looks(autojump_clock):
    async with mounted(Terminal(files={"F": LARGE}), paced=True) as sh:
        stick = sh.stick

        async def pull_soon():
            await trio.sleep(1)
            sh.terminal.pull(announce=True, keep="everything")

        sh.rig.nursery.start_soon(pull_soon)
        with fails(errno.EIO):
            async with sh.open("F", os.O_RDWR) as file:
                await file.truncate(len(LARGE) - 1)
        assert len(stick.tree()) == 2
        sh.terminal.insert(stick, True)
        await trio.sleep(15)
        assert stick.tree() == {"F": LARGE}
