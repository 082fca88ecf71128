import os
import re
import runpy
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from tests.support.mounts import need_programs, shell
from tests.support.processes import PROJECT

UNITS = [f"canfs-{name}@.service" for name in ("backup", "mount", "serve")]


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(PROJECT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    sources = {str(path.relative_to(PROJECT)) for path in (PROJECT / "canfs").rglob("*.py")}
    assert sources | {"canfs/py.typed"} <= set(names)
    extras = {"LICENSE", "canfs.1", "canfs", *UNITS}
    assert extras <= {Path(name).name for name in names}

    version = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["version"]
    result = subprocess.run(
        [sys.executable, "-m", "canfs", "--version"],
        env={**os.environ, "PYTHONPATH": wheel},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert result.stdout == f"canfs {version}\n"


def test_the_debian_package_brings_everything_and_starts_nothing(tmp_path):
    """But for the Python code, which takes the network to gather."""
    need_programs("dpkg-deb")
    script = runpy.run_path(str(PROJECT / "scripts/package"))
    (tmp_path / "root").mkdir(mode=0o755)
    package = script["build"](tmp_path / "root", tmp_path)

    fields = shell(
        f"dpkg-deb -R {package} out; dpkg-deb -f {package} Architecture Depends", tmp_path
    )
    assert "Architecture: all\n" in fields
    floors = dict(wanted.split(">=") for wanted in script["ABOUT"]["dependencies"])
    floors["pyfuse3"] = "3.2.1"  # as Debian 12 builds it; pip needs a later one
    for name in script["FROM_DEBIAN"]:
        assert f"{name.removeprefix('py')} (>= {floors[name]})" in fields
    shell(
        "cd out/usr; test -x bin/canfs -a -x sbin/mount.canfs -a -d ../etc/canfs;"
        "zgrep -q CANFS share/man/man1/canfs.1.gz; test -s share/bash-completion/completions/canfs;"
        "for script in ../DEBIAN/p*; do sh -n $script; done",
        tmp_path,
    )
    assert sorted(os.listdir(tmp_path / "out/usr/lib/systemd/system")) == UNITS
    assert not list(tmp_path.glob("out/**/*.wants"))


def test_apt_takes_a_later_build_for_an_upgrade(tmp_path, monkeypatch):
    need_programs("dpkg")
    control = runpy.run_path(str(PROJECT / "scripts/package"))["control"]
    versions = []
    for moment in ("1800000000", "1800000001"):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", moment)
        versions += re.findall(r"(?m)^Version: (.*)", control(0))
    shell("dpkg --compare-versions {} lt {}".format(*versions), tmp_path)


def test_bash_completes_commands_and_options():
    script = """
        source share/bash-completion/completions/canfs
        COMP_WORDS=(canfs sc) COMP_CWORD=1; _canfs_completion canfs
        COMP_WORDS=(canfs ls can0 --js) COMP_CWORD=3; _canfs_completion canfs
        echo "${COMPREPLY[@]}"
    """
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-c", script],
        env={**os.environ, "PATH": path},
        cwd=PROJECT,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert result.stdout == "scan --json\n"
