"""These tests need a SocketCAN `can0` of their own, as `scripts/with-vcan` gives them."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support.needs import need


@pytest.fixture(autouse=True)
def can0():
    """Switches the interface up or down. It must be virtual: a real one may be a tractor."""
    is_virtual = Path("/sys/devices/virtual/net/can0").exists() and os.geteuid() == 0
    if is_virtual:
        details = subprocess.check_output(["ip", "-details", "link", "show", "can0"], text=True)
        is_virtual = "vcan" in details.split()
    need(
        is_virtual,
        "no virtual can0; run: VCAN_BITRATE=250000 scripts/with-vcan pytest tests/kernel",
    )

    def switch(state):
        subprocess.run(["ip", "link", "set", "can0", state], check=True)

    yield switch
    switch("up")
