"""Logs on standard error, one line a record, as text or as JSON."""

import atexit
import json
import logging
import queue
from logging.handlers import QueueHandler, QueueListener
from typing import Literal

from service.formatting import iso_8601
from service.messages import utc

LogFormat = Literal["text", "json"]

MAX_WAITING_LINES = 10_000
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


def configure(style: LogFormat, level: int = logging.INFO) -> None:
    """Send every logger's records to standard error."""
    lines: queue.Queue[logging.LogRecord] = queue.Queue()
    handler = _Handoff(lines)
    handler.setFormatter(_Formatter(style))
    writer = QueueListener(lines, logging.StreamHandler())
    writer.start()
    atexit.register(writer.stop)
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for package in ("service", "drivers"):
        logging.getLogger(package).setLevel(level)


class _Handoff(QueueHandler):
    """A full pipe, or text selected in a Windows console, blocks the writer but not the daemon."""

    def __init__(self, lines: queue.Queue[logging.LogRecord]) -> None:
        super().__init__(lines)
        self._lines = lines

    def enqueue(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() < MAX_WAITING_LINES:
            self._lines.put(record)


class _Formatter(logging.Formatter):
    """Writes what was passed as ``extra``, such as the site, as fields of their own."""

    def __init__(self, style: LogFormat) -> None:
        super().__init__()
        self._as_json = style == "json"

    def format(self, record: logging.LogRecord) -> str:
        stamp = iso_8601(utc(record.created))
        fields = {k: v for k, v in vars(record).items() if k not in _BUILT_IN and v is not None}
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            head = {"time": stamp, "level": record.levelname.lower(), "logger": record.name}
            tail = {"traceback": trace} if trace else {}
            return json.dumps(
                {**head, "message": record.getMessage(), **fields, **tail}, default=str
            )
        pairs = (
            f"{key}={json.dumps(v, default=str, ensure_ascii=False)}" for key, v in fields.items()
        )
        line = " ".join((stamp, record.levelname, record.getMessage(), *pairs))
        # What an operator typed must not be able to pass for a record of its own.
        line = "".join(char if char.isprintable() else " " for char in line)
        return f"{line}\n{trace}" if trace else line
