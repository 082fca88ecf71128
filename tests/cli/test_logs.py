import logging
import os
import sys
import syslog

import pytest

from canfs.cli import logs
from canfs.errors import OUTAGE

log = logging.getLogger("canfs.example")


def say_everything():
    log.debug("detail")
    log.info("change")
    log.warning("bad name %s", "a\nb")


@pytest.mark.parametrize(
    ("verbose", "service", "count"), [(0, False, 1), (1, False, 2), (0, True, 2), (1, True, 3)]
)
def test_each_v_adds_a_level_and_every_record_is_one_line(verbose, service, count, capsys):
    logs.to_stderr(verbose, service=service)
    say_everything()
    lines = ["canfs: detail", "canfs: change", r"canfs: bad name a\nb"]
    assert capsys.readouterr().err.splitlines() == lines[-count:]


@pytest.mark.parametrize("watched", [False, True])
def test_a_job_warns_without_a_terminal_too_but_not_of_an_outage(watched, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    logs.to_stderr_for_job(0)
    logging.getLogger("canfs.isobus.client.naming").warning("a name")
    logging.getLogger("canfs.isobus.link.node").warning("a twin")
    logging.getLogger("canfs.isobus.link.node").warning("away", extra=OUTAGE)
    assert capsys.readouterr().err == "canfs: a name\ncanfs: a twin\n" + watched * "canfs: away\n"


def test_the_journal_gets_priorities(monkeypatch, capsys):
    monkeypatch.setenv("JOURNAL_STREAM", f"{os.fstat(2).st_dev}:{os.fstat(2).st_ino}")
    logs.to_stderr(0, service=True)
    say_everything()
    assert capsys.readouterr().err == "<6>change\n<4>bad name a\\nb\n"


def test_a_daemon_logs_to_syslog(monkeypatch):
    lines = []
    monkeypatch.setattr(syslog, "syslog", lambda *line: lines.append(line))
    logs.to_syslog(0)
    say_everything()
    assert lines == [(syslog.LOG_INFO, "change"), (syslog.LOG_WARNING, r"bad name a\nb")]
