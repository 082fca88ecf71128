import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from tests.support.processes import PROJECT


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(PROJECT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    sources = {str(path.relative_to(PROJECT)) for path in (PROJECT / "canfs").rglob("*.py")}
    assert sources | {"canfs/py.typed"} <= set(names)
    extras = {"LICENSE", "canfs.1", "canfs", "canfs-mount@.service", "canfs-serve@.service"}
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
