"""Where log lines go: standard error, the journal or syslog. Each record is one escaped line."""

import logging
import os
import sys
import syslog
import traceback

from canfs.errors import OUTAGE

_OF_LOST_WRITES = "canfs.vfs.deliver.delivery"
_OF_LOST_VOLUMES = ("canfs.isobus.client.remote", "canfs.psion.client.drive")
_PRIORITIES = (
    (logging.ERROR, syslog.LOG_ERR),
    (logging.WARNING, syslog.LOG_WARNING),
    (logging.INFO, syslog.LOG_INFO),
)


def escape(text: str) -> str:
    """`text` with nothing left that could steer a terminal or forge a line of a log."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def to_stderr(verbose: int, *, service: bool = False) -> None:
    """Log warnings, and more for each `-v`. A service also logs its changes of state."""
    _install(_StderrHandler(), verbose + service)


def to_stderr_for_job(verbose: int) -> None:
    """For a command that reports its own failure, so that this is not told twice.

    Only someone watching is told of an outage: it either passes or ends in that failure. Every
    other warning is also for whoever reads what cron mails.
    """
    to_stderr(verbose)
    watched = sys.stderr.isatty()

    def is_news(record: logging.LogRecord) -> bool:
        is_outage = OUTAGE.items() <= vars(record).items() or record.name in _OF_LOST_VOLUMES
        return record.name != _OF_LOST_WRITES and (watched or not is_outage)

    if not verbose:
        logging.getLogger().handlers[0].addFilter(is_news)


def to_syslog(verbose: int) -> None:
    """For a daemon that has left its terminal. Under systemd, syslog feeds the journal."""
    syslog.openlog("canfs", syslog.LOG_PID, syslog.LOG_DAEMON)
    _install(_SyslogHandler(), verbose + 1)


def _install(handler: logging.Handler, detail: int) -> None:
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    levels = (logging.WARNING, logging.INFO, logging.DEBUG)
    logging.getLogger("canfs").setLevel(levels[min(detail, 2)])
    # python-can logs what it then raises, and canfs reports that in its own words.
    logging.getLogger("can").setLevel(logging.WARNING if detail >= 2 else logging.CRITICAL)


def _priority(record: logging.LogRecord) -> int:
    return next((p for level, p in _PRIORITIES if record.levelno >= level), syslog.LOG_DEBUG)


def _lines(record: logging.LogRecord) -> list[str]:
    lines = [record.getMessage()]
    if record.exc_info and (error := record.exc_info[1]):
        if logging.getLogger("canfs").isEnabledFor(logging.DEBUG):
            lines += "".join(traceback.format_exception(error)).splitlines()
        else:
            lines[0] += f" ({type(error).__name__}: {error})"
    return [escape(line) for line in lines]


def _stderr_is_journal() -> bool:
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


class _StderrHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._journal = _stderr_is_journal()

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"<{_priority(record)}>" if self._journal else "canfs: "
        try:
            # sys.stderr is looked up each time, since a progress bar stands in for it.
            sys.stderr.write("".join(f"{prefix}{line}\n" for line in _lines(record)))
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


class _SyslogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            for line in _lines(record):
                syslog.syslog(_priority(record), line)
        except Exception:
            self.handleError(record)
