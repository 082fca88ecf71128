"""Faults that users met in other network and device filesystems, on a real mount."""

import os
import subprocess

import pytest

from tests.support.mounts import (
    eventually,
    is_mounted,
    mount_point,
    need_programs,
    running_mount,
    shell,
    tree,
)
from tests.support.processes import Process, run_canfs

AS_ANOTHER_OWNER = "chmod 600 src/a; [ $EUID != 0 ] || chown -R 1234:1234 src"


@pytest.fixture(autouse=True)
def _rsync():
    need_programs("rsync")


def test_rsync_keeps_owners_and_modes(place):
    place.sh(
        f"{AS_ANOTHER_OWNER}; touch -d 2021-01-01 src src/d; rsync -a src/ $M/r/; diff -r src $D/r"
    )
    show = "find . -printf '%p %m %U %G %T@\\n' | sort"
    assert place.sh(f"cd $M/r; {show}") == place.sh(f"cd src; {show}")


@pytest.mark.parametrize("terminal", ["oldest"], indirect=True)
def test_the_oldest_terminal_takes_rsync_sed_and_quick_renames(terminal, local):
    """It has 8.3 names, two handles and no clock, and will not move an open file."""
    with running_mount(terminal.url, local / "mnt"):
        shell(f"{AS_ANOTHER_OWNER}; rsync -a src/ mnt/r/; sed -i s/one/ONE/ mnt/r/a", local)
        shell("rsync -a src/ mnt/; cp -a src mnt/c; tar c src | tar x -C mnt; touch mnt/a", local)
        numbers = shell(
            "for i in $(seq 20); do echo $i >mnt/t; touch -d 2020-01-01 mnt/t; mv mnt/t mnt/f$i;"
            "cat mnt/f$i; done",
            local,
        )
    assert numbers.split() == [str(number) for number in range(1, 21)]
    source = {"A": b"one\n", "D": None, "D/B": b"two\n"}
    assert terminal.stick.tree() == {
        **source,
        **{f"{top}/{path}": data for top in ("R", "C", "SRC") for path, data in source.items()},
        "R": None,
        "C": None,
        "SRC": None,
        "R/A": b"ONE\n",
        **{f"F{number}": b"%d\n" % number for number in range(1, 21)},
    }


def test_files_and_times_survive_unmounting(server, own_place):
    place = own_place
    with mount_point(place.local / "mnt"):
        mount_it = f"canfs mount {server.url} mnt --max-load 100"
        place.sh(f"{mount_it} -o _netdev,nofail,rw,dev,suid | cat; rsync -rt src/ $M/")
        place.sh("cp big $M/f; fusermount3 -u mnt; cmp big $D/f")

        assert place.sh(f"{mount_it}; rsync -rti src/ $M/ | grep '^>f' || true") == ""
        assert place.sh("echo ONE >src/a; rsync -rt src/ $M/; cat $D/a") == "ONE\n"
        assert place.sh("echo TWO >$D/d/b; touch -d 2021-01-01 $D/d/b; cat $M/d/b") == "TWO\n"
        assert place.sh("rsync -rt src/ $M/; cat $D/d/b") == "two\n"
        assert place.sh("canfs umount mnt") == ""
        assert not is_mounted(place.local / "mnt")


def test_a_rename_replaces_a_file(place):
    place.sh("echo old >$M/x; echo new >$M/y; mv $M/y $M/x; sed -i s/new/newer/ $M/x")
    assert tree(place.served) == {"x": b"newer\n"}


def test_exclusive_creation_for_reading_and_writing(place):
    with open(place.mounted / "rw", "x+b", 0) as file:
        file.write(b"abcdef")
        file.seek(2)
        file.write(b"X")
        file.seek(0)
        assert file.read() == b"abXdef"
    with pytest.raises(FileExistsError):
        os.open(place.mounted / "rw", os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_TRUNC)
    assert tree(place.served) == {"rw": b"abXdef"}


def test_copies_with_metadata_are_not_left_empty(place):
    place.sh(
        "install -m 640 src/a $M/i; python -c \"import shutil; shutil.copy2('src/a', '$M/p')\""
    )
    assert tree(place.served) == {"i": b"one\n", "p": b"one\n"}


def test_mv_to_another_case_keeps_the_file(place):
    place.sh("echo keep >$M/note.txt; mv $M/note.txt $M/NOTE.TXT 2>&1 || true")
    assert list(tree(place.served).values()) == [b"keep\n"]


def test_a_log_can_be_read_while_it_is_written(place):
    script = "exec 3>$M/log; echo one >&3; cat $M/log; echo two >&3; exec 3>&-; cat $M/log"
    assert place.sh(script).split() == ["one", "one", "two"]


def test_a_file_that_grew_on_the_server_is_seen_at_once(place):
    place.sh("echo one >$D/f; cat $M/f; stat $M/f; echo two >>$D/f; cmp $M/f $D/f")
    assert place.sh("echo three >>$D/f; echo four >>$M/f; xargs <$D/f") == "one two three four\n"


def test_small_jobs_cost_few_requests(terminal, local):
    big = (local / "big").read_bytes()
    for number in range(300):
        terminal.stick.put(f"many/F{number}", b"")
    terminal.stick.put("log", big)
    terminal.stick.put("huge", b"", size=5_000_000)

    def requests(script):
        terminal.requests.clear()
        return shell(script, local), list(terminal.requests)

    def bytes_asked(made):
        reads = [r for r in made if r.command == "read" and r.path in ("log", "huge")]
        return sum(int.from_bytes(read.data[3:5], "little") for read in reads)

    with running_mount(terminal.url, local / "mnt"):
        count, made = requests("ls -l mnt/many | grep -c F")
        assert count == "300\n"
        assert len(made) < 30

        _, made = requests("echo one >>mnt/log; echo two >>mnt/log")
        assert terminal.stick.get("log") == big + b"one\ntwo\n"
        assert bytes_asked(made) == 0

        for program in ("head -c 100", "python -c \"open(0, 'rb').read(100)\" <"):
            _, made = requests(f"{program} mnt/huge >/dev/null")
            assert bytes_asked(made) <= 4096


def test_a_dead_link_fails_loudly_and_heals(terminal, local):
    terminal.stick.put("kept", b"kept\n")
    big = (local / "big").read_bytes()

    def die_on_the_second_write(request):
        if request.command == "write" and terminal.count("write") == 2:
            terminal.power_off()

    with running_mount(terminal.url, local / "mnt", "--timeout", 2, "--max-message", 9000):
        shell("rsync -a mnt/ backup/; cp big moved", local)
        terminal.before = die_on_the_second_write
        with Process(["mv", "moved", "mnt/f"], cwd=local) as mv:
            assert mv.wait(60) == 1
        assert (local / "moved").read_bytes() == big

        errors = shell("for i in $(seq 20); do ! LC_ALL=C cat mnt/y$i 2>&1; done", local)
        assert errors.count("Input/output error") == 20
        shell("df mnt; stat mnt; ls -l", local)
        subprocess.run(["rsync", "-a", "--delete", "mnt/", "backup/"], cwd=local)
        assert tree(local / "backup") == {"kept": b"kept\n"}
        assert "waiting for the server" in run_canfs("status", local / "mnt").stdout

        terminal.before = None
        terminal.call(terminal.power_on)
        eventually(lambda: not subprocess.run(["cp", "src/a", "mnt/z"], cwd=local).returncode)
        assert terminal.stick.get("z") == b"one\n"
