"""The promises of docs/promises.md hold under seeded faults. scripts/simulate runs many more."""

import logging

import pytest

from tests.simulation.__main__ import attempt, crashes_of
from tests.simulation.sabotage import SABOTAGE
from tests.simulation.world import simulate

SEEDS = 300
BATCH = 10
SHORT_SEED = 22


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_promises_hold(first):
    assert [*filter(None, map(attempt, range(first, first + BATCH)))] == []


def test_a_seed_replays():
    first, again, other = (simulate(seed).digest for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("part", range(4))
def test_promises_hold_through_a_crash_at_each_step_of_the_spool(part):
    crashes = crashes_of(SHORT_SEED)[part::4]
    assert len(crashes) > 40
    assert [*filter(None, (attempt(SHORT_SEED, crash) for crash in crashes))] == []


@pytest.mark.parametrize("safeguard", SABOTAGE)
def test_the_loss_is_found_with_a_safeguard_off(safeguard):
    with SABOTAGE[safeguard]:
        failures = filter(None, map(attempt, range(SEEDS)))
        assert any("is there 0 times" in text or "stray bytes" in text for text in failures)
