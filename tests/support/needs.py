"""For tests that not every machine can run."""

import os

import pytest


def need(condition, why):
    """Unless `condition` holds, skip and say `why`. Under CI nothing may be skipped, so fail."""
    __tracebackhide__ = True
    if condition:
        return
    if os.environ.get("CI"):
        pytest.fail(f"cannot run, and CI is set: {why}", pytrace=False)
    pytest.skip(f"NOT TESTED: {why}", allow_module_level=True)
