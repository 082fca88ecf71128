"""With steps pending or half delivered, the spool gives the bytes and errors of a local folder."""

import math

import hypothesis
import pytest
from hypothesis.stateful import run_state_machine_as_test as run_machine

from tests.vfs import test_against_a_folder as plain
from tests.vfs.spool.harness import spooled


@pytest.mark.parametrize("kind", ["v4", "oldest", "canfs"])
def test_same_bytes_and_errors(kind, monkeypatch, tmp_path_factory):
    def mounted(server, **options):
        return spooled(tmp_path_factory.mktemp("spool"), server)

    monkeypatch.setattr(plain, "mounted", mounted)
    profile = hypothesis.settings()
    examples = math.ceil(profile.max_examples / 13)
    settings = hypothesis.settings(profile, max_examples=examples, stateful_step_count=40)

    def machine():
        return plain.AgainstAFolder(kind)

    if profile.derandomize:
        machine = hypothesis.seed(kind)(machine)
    run_machine(machine, settings=settings)
