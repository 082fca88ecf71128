"""The manual pages on the commands and the library say what canfs does."""

import inspect
import io
import re
import shlex
import shutil
import subprocess
import sys
from unittest import mock

import click
import pytest
import trio

import canfs
from canfs.cli.errors import describe
from canfs.cli.main import cli
from canfs.isobus.link.frame import Frame, Kind
from tests.cli.test_trace import LOG, TOLD
from tests.library.instant import Instant
from tests.support.library import each_run_beside, open_can0, run_beside
from tests.support.needs import need
from tests.support.processes import PROJECT
from tests.support.terminal import Stick, Terminal

TOOLBOX = ("scan", "ls", "get", "put", "rm", "mkdir", "mv", "cp", "attrib", "eject")


def page(name):
    return (PROJECT / "docs" / f"{name}.md").read_text()


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


EXAMPLES = re.findall(r"\bcanfs [a-z]+\b(?!,).*", "".join(blocks("commands", "sh")))


def test_the_reference_and_the_man_page_match_the_options():
    check = [sys.executable, PROJECT / "scripts/reference", "--check"]
    result = subprocess.run(check, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_man_page_renders():
    need(shutil.which("groff"), "groff is not installed")
    command = ["groff", "-man", "-ww", "-Tascii", "-P-cbou", PROJECT / "share/man/man1/canfs.1"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.stderr == ""
    assert "--max-load PERCENT" in result.stdout


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_runs_or_if_it_would_not_end_is_understood(example, tmp_path, monkeypatch):
    _, name, *arguments = shlex.split(re.split(" [>&|]", example)[0])
    if name not in TOOLBOX and example != "canfs trace tractor.log":
        command = cli.get_command(click.Context(cli), name)
        assert command.make_context(name, arguments).params
        return
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"piped")))
    (tmp_path / "maps").mkdir()
    (tmp_path / "field.xml").write_text("<field/>")
    (tmp_path / "tractor.log").write_text(LOG)
    names = ("old.xml", "LOGS/a", "TASKDATA/TASKDATA.XML")
    names += ("field.xml",) if "field.xml" in example else ("north.xml",)
    terminal = Terminal(sticks=[Stick("USB", dict.fromkeys(names, b"x"))])
    assert run_beside(lambda: terminal, [name, *arguments]) == 0


def test_the_library_examples_print_what_the_page_says(capsys):
    on_a_tractor, without_hardware, without_trio = blocks("library", "python")
    with each_run_beside(Terminal):
        exec(on_a_tractor, {})
    exec(without_hardware, {})
    with mock.patch("canfs.backends.open_source", Instant().open):
        exec(without_trio, {})
    assert capsys.readouterr().out == "".join(blocks("library", "text"))


def test_the_library_page_has_every_call_and_parameter():
    methods = [f for c in (canfs.Connection, canfs.File) for f in vars(c).values() if callable(f)]
    for call in (canfs.connect, canfs.serve, *(f for f in methods if f.__name__[0] != "_")):
        names = [n for n in inspect.signature(call).parameters if n not in ("self", "task_status")]
        shown = re.findall(rf"`(?:canfs\.)?{call.__name__}\((.*?)\)`", page("library"))
        assert names in [re.findall(r"(?:^|, )(\w+)", each) for each in shown], call


@pytest.mark.parametrize(
    ("phrase", "frame", "options"),
    [
        ("the bus is silent", None, {}),
        ("the bus shows error frames", Frame(0, b"", Kind.ERROR), {}),
        ("there is traffic from", Frame(0x0CF00400, bytes(8)), {}),
        ("has no volume;", None, {}),
        ("has no volume NAME; it has", None, {"volume": "NAME"}),
        ("none has address", None, {"server": 0x10}),
    ],
)
async def test_each_reason_for_no_server_reads_as_the_page_says(
    phrase, frame, options, autojump_clock
):
    async def chatter(port):
        while True:
            port.offer([frame])
            await trio.sleep(0.1)

    terminal = Terminal(sticks=[] if phrase == "has no volume;" else None)
    async with open_can0(terminal) as rig:
        if terminal.sticks and not options:
            terminal.power_off()
        if frame:
            rig.nursery.start_soon(chatter, await rig.bus.open())
        with pytest.raises(ConnectionError) as caught:
            async with canfs.connect("can0", **options):
                pass
    line, code = describe(caught.value)
    assert (phrase in line, code) == (True, 4)
    assert f"| `{phrase}` |" in page("troubleshooting")


def test_the_sample_trace_is_real():
    (sample,) = blocks("troubleshooting", "text")
    assert set(sample.splitlines()) <= set(TOLD.splitlines())


def test_every_link_leads_somewhere_and_the_readme_names_every_page():
    readme, pages = PROJECT / "README.md", sorted((PROJECT / "docs").glob("*.md"))
    assert [page.name for page in pages if f"(docs/{page.name})" not in readme.read_text()] == []
    for source in (readme, *pages):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", source.read_text()):
            text = (source.parent / (path or source.name)).read_text()
            headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
            assert not anchor or anchor in anchors, (source.name, anchor)
