"""trio runs ready tasks in a random order, which a seeded test has to repeat."""

import random
from unittest import mock

import trio


def scheduled_by(seed):
    scheduler = trio._core._run  # the switch that trio keeps for Hypothesis
    return mock.patch.multiple(
        scheduler, _ALLOW_DETERMINISTIC_SCHEDULING=True, _r=random.Random(seed)
    )
