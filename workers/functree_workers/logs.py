"""Structured logging: one JSON object per line, without row data or secrets."""

import json
import logging
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
job_id: ContextVar[str | None] = ContextVar("job_id", default=None)
key_name: ContextVar[str | None] = ContextVar("key_name", default=None)

audit_log = logging.getLogger("functree.audit")
"""The logger for changes to stored data. It is enabled at every log level."""

_STANDARD_RECORD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


def configure_logging(level: str) -> None:
    """Log to standard error at ``level``. Libraries log only warnings, since their other lines hold URLs."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(include_error_messages=level == "debug"))
    handler.addFilter(lambda record: record.name.startswith("functree") or record.levelno >= logging.WARNING)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("functree").setLevel(level.upper())
    audit_log.setLevel(logging.INFO)
    logging.captureWarnings(True)


class JsonFormatter(logging.Formatter):
    """A JSON log formatter. Exception messages may quote data, so they are omitted unless requested."""

    def __init__(self, *, include_error_messages: bool):
        super().__init__()
        self._include_error_messages = include_error_messages

    def format(self, record: logging.LogRecord) -> str:
        """Return ``record`` as one line of JSON, without null fields."""
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage().strip(),
            "request_id": request_id.get(),
            "job_id": job_id.get(),
            "key": key_name.get(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD_RECORD_ATTRIBUTES},
        }
        if record.exc_info and record.exc_info[1]:
            entry["exception"] = self._describe_exception(record.exc_info[1])
        return json.dumps({key: value for key, value in entry.items() if value is not None}, default=str)

    def _describe_exception(self, error: BaseException) -> dict[str, Any]:
        """Return the type, stack and cause of ``error``, and its message only if messages may be logged."""
        frames = traceback.extract_tb(error.__traceback__)
        description: dict[str, Any] = {
            "type": type(error).__name__,
            "stack": [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames],
        }
        if self._include_error_messages:
            description["message"] = str(error)
        if error.__cause__:
            description["cause"] = self._describe_exception(error.__cause__)
        return description
