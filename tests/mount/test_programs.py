"""Real programs on a real mount leave what they leave on a local folder."""

import random

import pytest

from tests.support.mounts import need_programs, shell, tree

ROTATE = """
import logging.handlers, sys
log = logging.getLogger()
log.addHandler(logging.handlers.RotatingFileHandler(sys.argv[1], maxBytes=100, backupCount=3))
for number in range(40):
    log.error("record number %d", number)
"""
SHUTIL = """
import shutil, sys
m = sys.argv[1]
shutil.copytree("src", f"{m}/tree")
shutil.copy2("big", f"{m}/big")
shutil.copyfile(f"{m}/big", "back")
shutil.move(f"{m}/tree/d", f"{m}/moved")
shutil.copy(f"{m}/moved/b", f"{m}/again")
shutil.rmtree(f"{m}/tree")
print(open("back", "rb").read() == open("big", "rb").read(), shutil.disk_usage(m).total > 0)
"""
SQL = """
create table t(n, text); insert into t values (1, 'one'), (2, 'two');
begin; delete from t; rollback; update t set text = 'TWO' where n = 2;
select * from t; pragma integrity_check;
"""
SHOW = "cd $M; find . -mindepth 1 -type f -printf '%p %m %s %T@\\n' | sort"

SCRIPTS = {
    "cp -a": f"chmod 600 src/a; cp -a src $M/; {SHOW}",
    "cp -a of a read-only file": f"chmod 444 src/a; cp -a src/a $M/; {SHOW}",
    "cp -r": "cp -r src $M/; cp -r $M/src $M/twin; cp src/d/b $M/src/a; cp -r $M/twin back",
    "cp of a file that ends in a hole": "echo x >holed; truncate -s 9000 holed; cp holed $M/",
    "mv in and out": f"cp -a src in; mv in $M/; mv $M/in/d out; cat out/b; {SHOW}",
    "tar": "tar c src | tar x -C $M; tar c src | tar x -C $M;"
    f"tar c -C $M src | tar xO src/a; {SHOW}",
    "install": "install -D -m 640 src/a $M/x/y/i; install src/d/b $M/x/y/i; stat -c %a $M/x/y/i",
    "sed -i": "seq 20 >$M/n; sed -i s/1/one/ $M/n; sed -i.bak /2/d $M/n",
    "touch": f"touch $M/new; touch -d '2001-02-03 04:05:06.7' $M/new; {SHOW}",
    "rsync -a": "rsync -a src/ $M/; rsync -ai src/ $M/;"
    f"rsync -a $M/ back; diff -r src back; {SHOW}",
    "rsync --inplace": "seq 900 >$M/n; seq 500 | tac >n; rsync -a --inplace --no-whole-file n $M/",
    "rsync --append": "seq 500 >$M/n; seq 900 >n; rsync -a --append n $M/",
    "rsync --partial": "seq 500 >$M/n; seq 900 >n; rsync -a --partial --no-whole-file n $M/",
    "rsync --delete": "mkdir -p $M/old/x; touch $M/old/x/y $M/.z; rsync -a --delete src/ $M/",
    "appending": "for n in 1 2 3; do echo $n >>$M/log; done; { echo 4; echo 5; } >>$M/log",
    "dd": "seq 900 >$M/n; echo XY | dd of=$M/n bs=1 seek=7 conv=notrunc status=none;"
    "echo Z | dd of=$M/n bs=1 seek=5000 conv=notrunc,fsync oflag=dsync status=none",
    "truncate": "seq 900 >$M/n; truncate -s 1000 $M/n; truncate -s +10 $M/n;"
    "python -c 'import os, sys; os.truncate(sys.argv[1], 1005)' $M/n",
    "shutil": 'python -c "$SHUTIL" $M',
    "RotatingFileHandler": 'python -c "$ROTATE" $M/r.log',
    "sqlite3": 'sqlite3 $M/db "$SQL"',
    "rm and find": "cp -r src $M/; rm $M/src/a; find $M -name b | wc -l;"
    "rm -r $M/src/d; ls -a $M/src",
    "running a script": "printf '#!/bin/sh\\necho ran\\n' >$M/s; chmod +x $M/s; $M/s",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_it_ends_as_on_a_local_folder(name, place, tmp_path_factory):
    need_programs("rsync", "sqlite3")
    plain = tmp_path_factory.mktemp("plain")
    shell(f"cp -a {place.local}/. .; mkdir folder", plain)
    programs = {"ROTATE": ROTATE, "SHUTIL": SHUTIL, "SQL": SQL}

    expected = shell(SCRIPTS[name], plain, M=plain / "folder", **programs)

    assert place.sh(SCRIPTS[name], **programs) == expected
    assert tree(place.served) == tree(plain / "folder") != {}
    assert tree(place.mounted) == tree(place.served)


@pytest.mark.parametrize("size", [0, 1, 3, 4, 1780, 1781, 65_530, 65_531, 1_000_000])
def test_files_arrive_whole_both_ways(size, place):
    up, down = (random.Random(seed).randbytes(size) for seed in (size, size + 1))
    (place.local / "up").write_bytes(up)
    (place.served / "down").write_bytes(down)

    place.sh("cp $M/down down; cp up $M/")

    assert (place.served / "up").read_bytes() == up
    assert (place.local / "down").read_bytes() == down


def test_a_nested_tree_arrives_whole_both_ways(place):
    need_programs("rsync")
    make = "mkdir -p $0/a/b/c $0/empty; seq 999 >$0/a/b/c/Größe.xml; echo $0 >'$0/a/.with space'"
    place.sh(make.replace("$0", "up") + "; cp -r up $M/")
    place.sh("cd $D; " + make.replace("$0", "down"))
    place.sh("rsync -r $M/down/ down/")

    assert tree(place.served / "up") == tree(place.local / "up")
    assert tree(place.local / "down") == tree(place.served / "down")


def test_fio_verifies_its_random_writes(place):
    need_programs("fio")
    report = place.sh(
        "fio --name=job --directory=$M --size=64k --rw=randwrite --bsrange=512-4k --randseed=1"
        " --ioengine=psync --fallocate=none --verify=crc32c --verify_fatal=1"
    )
    assert "err= 0" in report
    assert "READ:" in report
    assert (place.served / "job.0.0").read_bytes() == (place.mounted / "job.0.0").read_bytes()
