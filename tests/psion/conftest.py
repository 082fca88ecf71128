import time

import pytest


@pytest.fixture(params=["epoc", "sibo"])
def variant(request):
    return request.param


@pytest.fixture(autouse=True)
def zone():
    """UTC, until a test calls this with another."""
    with pytest.MonkeyPatch.context() as patch:

        def choose(name):
            patch.setenv("TZ", name)
            time.tzset()

        choose("UTC")
        yield choose
    time.tzset()
