"""How log records look: `plain` for commands, and for a worker `text` on a terminal or `json` in a pod."""

from __future__ import annotations

import json
import logging
import math
import time
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime
from typing import Any, Literal, TypeAlias

from perago_runtime.text import printable

Style: TypeAlias = Literal["plain", "text", "json"]

logger = logging.getLogger("perago")


def log_to_stderr(style: Style, level: str = "info") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(style))
    handler.addFilter(_Repeats())
    logger.handlers = [handler]
    logger.setLevel(level.upper())
    logger.propagate = logger.disabled = False


def current_style() -> Style:
    formatters = (each.formatter for each in logger.handlers)
    return next((each.style for each in formatters if isinstance(each, _Formatter)), "plain")


class _Repeats(logging.Filter):
    """Drops a record whose `quiet`, a key and a number of seconds, was seen that recently."""

    def __init__(self) -> None:
        super().__init__()
        self._until: dict[Hashable, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not (quiet := getattr(record, "perago", {}).get("quiet")):
            return True
        key, seconds = quiet
        if time.monotonic() < self._until.get(key, 0.0):
            return False
        if len(self._until) >= 10_000:
            self._until.clear()
        self._until[key] = time.monotonic() + seconds
        return True


class _Formatter(logging.Formatter):
    def __init__(self, style: Style) -> None:
        super().__init__()
        self.style: Style = style

    def format(self, record: logging.LogRecord) -> str:
        ours: Mapping[str, Any] = getattr(record, "perago", None) or {
            "event": "log",
            "words": record.getMessage(),
            "fields": {"logger": record.name},
        }
        fields = dict(ours["fields"])
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self.style == "json":
            when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            head = {"time": when, "level": record.levelname.lower(), "event": ours["event"]}
            rest = {key: _finite(value) for key, value in fields.items() if value is not None}
            return json.dumps({**head, "message": ours["words"], **rest}, default=str)
        line = self._lead(record, fields) + ((self.style == "plain" and ours.get("brief")) or ours["words"])
        # Indented, so that users' text cannot pass for a line of ours.
        line = line.replace("\n", "\n    ")
        return printable(f"{line}\n{fields.get('traceback') or ''}".rstrip(), keep="\n\t")

    def _lead(self, record: logging.LogRecord, fields: Mapping[str, object]) -> str:
        who = str(fields.get("task") or "")
        if self.style == "plain":
            return ("warning: " if record.levelno == logging.WARNING else "") + (who and f"{who}: ")
        if task_id := fields.get("task_id"):
            who += f" [{str(task_id)[:8]}]"
        clock = time.strftime("%H:%M:%S", time.localtime(record.created))
        return f"{clock} {record.levelname.lower():<7} " + (who and f"{who}: ")


def _finite(value: object) -> object:
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
