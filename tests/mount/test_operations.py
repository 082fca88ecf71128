"""System calls on a real mount."""

import errno
import os
import stat
import time

import pytest

from tests.support.mounts import running_mount, shell
from tests.support.needs import need


def failure(call, *arguments):
    with pytest.raises(OSError) as caught:  # noqa: PT011
        call(*arguments)
    return errno.errorcode[caught.value.errno]


def test_errors_are_those_of_linux(place):
    place.sh("mkdir -p $M/full/x $M/empty; touch $M/file")
    at = place.mounted.joinpath
    assert failure(os.rmdir, at("full")) == "ENOTEMPTY"
    assert failure(os.rename, at("empty"), at("full")) == "ENOTEMPTY"
    assert failure(os.mkdir, at("FILE")) == "EEXIST"
    assert failure(os.mkdir, at("no/parent")) == "ENOENT"
    assert failure(os.open, at("no/parent"), os.O_CREAT) == "ENOENT"
    assert failure(os.rename, at("file"), at("empty")) == "EISDIR"
    assert failure(os.stat, at("file/x")) == "ENOTDIR"
    assert failure(os.rename, at("full"), at("FULL/x/y")) == "EINVAL"
    assert failure(os.truncate, at("file"), 2**32) == "EFBIG"
    assert failure(os.symlink, "file", at("link")) == "EPERM"
    assert failure(os.link, at("file"), at("link")) == "EPERM"
    assert failure(os.mkfifo, at("fifo")) == "EPERM"
    assert sorted(os.listdir(place.served)) == ["empty", "file", "full"]


@pytest.mark.parametrize(
    ("name", "code"),
    [(b"a*", "EINVAL"), (b"a\\b", "EINVAL"), (b"\xff", "EINVAL"), (b"n" * 256, "ENAMETOOLONG")],
    ids=["pattern", "backslash", "not UTF-8", "too long"],
)
def test_a_name_that_the_volume_cannot_hold_is_refused(place, name, code):
    assert failure(os.open, os.fsencode(place.mounted) + b"/" + name, os.O_CREAT) == code
    assert os.listdir(place.mounted) == os.listdir(place.served) == []


def test_an_open_file_follows_renames_and_outlives_its_name(place):
    (place.mounted / "d").mkdir()
    with open(place.mounted / "d/f", "x+b", 0) as file:
        number = os.fstat(file.fileno()).st_ino
        file.write(b"one ")
        os.rename(place.mounted / "d/f", place.mounted / "d/g")
        os.rename(place.mounted / "d", place.mounted / "e")
        file.write(b"two ")
        os.fsync(file.fileno())
        assert (place.served / "e/g").read_bytes() == b"one two "
        assert (place.mounted / "e/g").stat().st_ino == number

        (place.mounted / "e/g").unlink()
        (place.mounted / "e/g").write_bytes(b"namesake")
        file.write(b"three")
        os.fchmod(file.fileno(), 0o600)
        status = os.fstat(file.fileno())
        assert (status.st_size, status.st_nlink, stat.S_IMODE(status.st_mode)) == (13, 0, 0o600)
        assert os.pread(file.fileno(), 99, 0) == b"one two three"
    assert (place.served / "e/g").read_bytes() == b"namesake"


def test_a_working_folder_follows_its_rename(place):
    place.sh("mkdir $M/a; cd $M/a; mv $M/a $M/b; echo here >f")
    assert (place.served / "b/f").read_text() == "here\n"


def test_two_spellings_are_one_file_that_cp_will_not_destroy(place):
    place.sh("mkdir $M/d; echo keep >$M/d/note; test $M/d/note -ef $M/D/NOTE")
    assert "are the same file" in place.sh("! cp $M/d/note $M/D/NOTE 2>&1")
    assert (place.served / "d/note").read_text() == "keep\n"


def test_a_rename_may_change_only_case(place):
    place.sh("mkdir $M/d; echo keep >$M/d/note")
    os.rename(place.mounted / "d/note", place.mounted / "d/NOTE")
    os.rename(place.mounted / "d", place.mounted / "D")
    assert place.sh("cd $D; grep -r keep; cd $M; grep -r keep") == "D/NOTE:keep\n" * 2


def test_a_listing_holds_its_place_and_revives_no_deleted_file(place):
    place.sh("mkdir $D/d; cd $D/d; touch $(seq -f F%g 1500)")
    names = os.listdir(place.mounted / "d")
    first, last = (place.mounted / "d" / names[end] for end in (0, -1))
    with os.scandir(place.mounted / "d") as entries:
        next(entries)
        first.unlink()
        last.unlink()
        assert [entry.name for entry in entries][:1498] == names[1:-1]
    assert not last.exists()


def test_open_sees_what_someone_else_just_did(place):
    file = place.mounted / "f"
    file.write_text("one")
    assert file.stat().st_size == 3
    (place.served / "f").write_text("longer")
    with file.open() as opened:
        assert os.fstat(opened.fileno()).st_size == 6

    file.stat()
    (place.served / "f").unlink()
    file.write_text("anew")
    assert (place.served / "f").read_text() == "anew"

    (place.served / "f").unlink()
    assert failure(os.open, file, os.O_RDONLY) == "ENOENT"


def test_access_tells_the_truth(place):
    place.sh("cd $M; touch plain locked run; chmod a-w locked; chmod +x run")
    allowed = {
        name: [os.access(place.mounted / name, wish) for wish in (os.R_OK, os.W_OK, os.X_OK)]
        for name in ("plain", "locked", "run")
    }
    assert allowed == {
        "plain": [True, True, False],
        "locked": [True, False, False],
        "run": [True, True, True],
    }


def test_a_synchronous_write_is_on_the_server_when_it_returns(place):
    descriptor = os.open(place.mounted / "f", os.O_WRONLY | os.O_CREAT | os.O_DSYNC)
    try:
        os.write(descriptor, b"safe")
        assert (place.served / "f").read_bytes() == b"safe"
    finally:
        os.close(descriptor)


def test_an_idle_log_reaches_the_server_and_outlasts_its_timeout(place):
    place.sh("seq 9000 >$D/other; mkdir $D/changing")
    with open(place.mounted / "log", "a") as log, open(place.mounted / "other", "rb", 0) as other:
        assert other.read(2) == b"1\n"
        assert os.listdir(place.mounted / "changing") == []
        print("hi", file=log, flush=True)
        (place.served / "changing/new").touch()

        time.sleep(7)  # the server drops a client that was silent for 6 s

        assert (place.served / "log").read_text() == "hi\n"
        assert os.listdir(place.mounted / "changing") == ["new"]
        assert other.read().endswith(b"\n9000\n")
        print("again", file=log)
    assert (place.served / "log").read_text() == "hi\nagain\n"


def test_the_longest_name_that_statvfs_tells_is_the_longest_that_works(place):
    longest = os.statvfs(place.mounted).f_namemax
    (place.mounted / ("n" * longest)).touch()
    assert failure(os.open, place.mounted / ("n" * (longest + 1)), os.O_CREAT) == "ENAMETOOLONG"


def test_an_incremental_backup_after_a_remount_takes_only_what_changed(server, own_place):
    backup = "tar -cvvf /dev/null -g snapshot --no-check-device -C $M . 2>&1 | grep ^- | wc -l"
    numbers = "cd $M; find . -printf '%p %i\\n' | sort"
    with running_mount(server.url, own_place.local / "mnt"):
        own_place.sh("cp -a src $M/; mv $M/src $M/moved; cd $M; echo 1 >log; mv log log.1; : >log")
        before = own_place.sh(numbers)
        assert own_place.sh(backup) == "4\n"
    with running_mount(server.url, own_place.local / "mnt"):
        assert own_place.sh(numbers) == before
        assert own_place.sh("echo 2 >>$M/log;" + backup) == "1\n"


def test_a_change_by_another_user_takes_set_id_bits_away(server, own_place):
    need(os.geteuid() == 0, "acting as another user needs root")
    changes = {"write": "echo x >>write", "empty": ": >empty", "cut": "truncate -s 1 cut"}
    with running_mount(server.url, own_place.local / "mnt", "-o", "allow_other"):
        own_place.sh("cd $M; for f in write empty cut root; do echo text >$f; chmod 6777 $f; done")
        own_place.sh("echo x >>$M/root")
        shell(";".join(changes.values()), own_place.mounted, user=1000)
        modes = own_place.sh("cd $M; stat -c %a write empty cut root")
    assert modes.split() == ["777", "777", "777", "6777"]
