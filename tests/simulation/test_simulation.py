"""The promises of docs/promises.md hold under seeded faults. scripts/simulate runs many more."""

import logging

import pytest

from tests.simulation.__main__ import attempt
from tests.simulation.world import simulate

SEEDS = 250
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
    first, again, other = (simulate(seed).cable.digest for seed in (1, 1, 2))
    assert first == again != other
