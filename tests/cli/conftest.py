import logging

import pytest


@pytest.fixture(autouse=True)
def restore_logging():
    """A command that runs in this process sets up logging for all of it."""
    root = logging.getLogger()
    handlers = root.handlers[:]
    yield
    root.handlers[:] = handlers
    for name in ("canfs", "can"):
        logging.getLogger(name).setLevel(logging.NOTSET)
