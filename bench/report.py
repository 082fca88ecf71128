"""The figures in docs/performance.md, and their chart."""

import os
import platform
import re
import time
from html import escape
from pathlib import Path

from bench.figure import OF_A_COPY, OF_THE_WIRE, number

DOCS = Path(__file__).parent.parent / "docs"
BEGIN, END = "<!-- written by scripts/bench -->", "<!-- end of scripts/bench's part -->"

_LABEL_WIDTH, _BAR_WIDTH, _LINE_HEIGHT = 290, 360, 22


def write(tables, seconds, stolen):
    """`tables` has the figures for each title."""
    page = DOCS / "performance.md"
    before, rest = page.read_text().split(BEGIN)
    parts = [_machine(seconds, stolen), "![Speed and cost](performance.svg)"]
    for title, figures in tables.items():
        parts += [f"### {title}", table(figures)]
    page.write_text(before + BEGIN + "\n" + "\n\n".join(parts) + "\n" + END + rest.split(END)[1])
    everything = [figure for figures in tables.values() for figure in figures]
    (DOCS / "performance.svg").write_text(chart(everything))


def table(figures):
    lines = ["| Work | Measured | Target | Limit or baseline |", "|---|---|---|---|"]
    for figure in figures:
        target = figure.target if figure.met else f"{figure.target}: **missed**"
        lines.append(f"| {figure.work} | {figure.measured} | {target} | {figure.beside} |")
    return "\n".join(lines)


def chart(figures):
    """Bars, each with a mark at its target. Red is a miss."""
    speeds = [(f, f.value, f.at_least) for f in figures if f.unit == OF_THE_WIRE]
    budgeted = [f for f in figures if f.unit.startswith(("frames", OF_A_COPY))]
    costs = [(f, 100 * f.value / f.at_most, 100) for f in budgeted]
    shapes, y = [], 0
    for title, bars in (
        ("Share of the wire's limit: longer is better, the mark is the target", speeds),
        ("Frames used: shorter is better, the mark is the budget", costs),
    ):
        y += 1.5 * _LINE_HEIGHT
        shapes.append(f'<text x="12" y="{y}" font-weight="bold">{escape(title)}</text>')
        scale = _BAR_WIDTH / max([100, *(length for _, length, _ in bars)])
        for figure, length, mark in bars:
            y += _LINE_HEIGHT
            shapes += _bar(figure, y, length * scale, mark * scale)
    width, height = _LABEL_WIDTH + _BAR_WIDTH + 160, y + _LINE_HEIGHT
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        'font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/>'
    )
    return "\n".join([head, *shapes, "</svg>\n"])


def _bar(figure, y, length, mark):
    left, label = _LABEL_WIDTH, escape(figure.work.replace("`", ""))
    colour = "#3b8a4e" if figure.met else "#c8372d"
    return [
        f'<text x="{left - 8}" y="{y}" text-anchor="end">{label}</text>',
        f'<rect x="{left}" y="{y - 12}" width="{_BAR_WIDTH}" height="15" fill="#eee"/>',
        f'<rect x="{left}" y="{y - 12}" width="{length:.1f}" height="15" fill="{colour}"/>',
        f'<rect x="{left + mark - 1:.1f}" y="{y - 14}" width="2" height="19"/>',
        f'<text x="{left + _BAR_WIDTH + 8}" y="{y}">{escape(figure.measured)}</text>',
    ]


def stolen_seconds():
    """Time for which a hypervisor has kept this machine's cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def _machine(seconds, stolen):
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    kernel = ".".join(platform.release().split(".")[:2])
    return (
        f"Measured on {time.strftime('%Y-%m-%d')} in {number(round(seconds / 60, 1))} minutes: "
        f"{len(os.sched_getaffinity(0))} cores of {processor}, Linux {kernel}, "
        f"Python {platform.python_version()}. "
        f"A hypervisor kept the cores waiting for {stolen / seconds:.1%} of one core's time."
    )
