"""The promises of docs/promises.md hold under seeded faults. scripts/simulate runs many more."""

import logging
import re

import pytest

from tests.simulation.__main__ import attempt, crashes_of
from tests.simulation.sabotage import SABOTAGE
from tests.simulation.world import simulate

SEEDS = 200
BATCH = 10
SHORT_SEEDS = {"clerk": 6, "logger": 17}
ONCE_BROKEN = {
    "still-clock-and-our-own-write": 4398,
    "killed-in-the-first-survey": 7187,
    "power-cut-and-then-a-full-disk": 4495,
}

WITNESSES = {
    "tan-replay": (332, "stray bytes|times"),
    "checkpoints": (0, "is there 0 times"),
    "journal-sync": (17, "is there 0 times"),
    "counting-what-landed": (2, "stray bytes|2 times"),
    "resending": (17, "set aside|0 times|stray bytes"),
    "others-lines": (97, "the terminal's|stray bytes|0 times"),
    "stick-evidence": (26, "reached stick"),
    "distrust-after-a-break": (26, "reached stick"),
    "no-fixed-volume": (110, "the fixed volume holds"),
    "first-sight": (144, "is shown as no file"),
    "doubting-clocks": (271, "is shown as"),
    "stamp-steps": (257, "is shown as"),
    "summer-time": (1313, "set aside"),
    "same-file": (3, "is shown as"),
    "conflicts": (18, "is destroyed"),
    "assumed-names": (601, "what was there before is damaged"),
    "telling-of-damage": (32, "holds"),
    "journal-mark": (332, "0 times|stray bytes"),
    "disk-reserve": (506, "stops delivery"),
    "sweeping": (444, "is left on stick"),
    "known-base": (220, "holds"),
    "append-only-check": (319, "is shown as"),
}
"""For each safeguard, a seed that needs it and the harm done without it.

`scripts/simulate --without SAFEGUARD` finds others.
"""


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_promises_hold(first):
    assert [*filter(None, map(attempt, range(first, first + BATCH)))] == []


@pytest.mark.parametrize("seed", ONCE_BROKEN.values(), ids=ONCE_BROKEN)
def test_promises_hold_where_they_once_broke(seed):
    assert attempt(seed) is None


def test_a_seed_replays():
    first, again, other = (simulate(seed).cable.digest for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("part", range(2), ids=["kill", "power-cut"])
@pytest.mark.parametrize("seed", SHORT_SEEDS.values(), ids=SHORT_SEEDS)
def test_promises_hold_through_a_crash_at_each_step_of_the_spool(seed, part):
    crashes = crashes_of(seed)[part::2]
    assert len(crashes) > 20
    assert [*filter(None, (attempt(seed, crash) for crash in crashes))] == []


@pytest.mark.parametrize("safeguard", SABOTAGE)
def test_the_harm_is_found_with_a_safeguard_off(safeguard):
    seed, harm = WITNESSES[safeguard]
    # Any change to the product may shift the timing that the first take relies on.
    failures = ((take, attempt(seed, safeguard=safeguard, take=take)) for take in range(100))
    take = next((take for take, text in failures if re.search(harm, text or "")), None)
    assert take is not None
    assert attempt(seed, take=take) is None
