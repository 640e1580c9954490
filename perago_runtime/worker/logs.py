"""An attempt's life as log lines."""

from __future__ import annotations

import logging

from perago_runtime.errors import PeragoError, StaleAttempt
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.orchestrator import Delivery
from perago_runtime.text import printable
from perago_runtime.worker.call import FunctionFailed

logger = logging.getLogger("perago")

_LEVELS = dict.fromkeys(
    ("soft_fence", "branch_left", "unreported", "merge_unanswered", "heartbeat_failed", "poll_failed"),
    logging.WARNING,
) | {"measured": logging.DEBUG}
_WORDS = {"empty_input": "the folder is empty", "soft_fence": "publishing with the soft fence"}


class LogObserver(Observer):
    def __init__(self, delivery: Delivery | None = None) -> None:
        self._who = f"{delivery.task.name}: " if delivery else ""

    def event(self, name: str, **fields: object) -> None:
        details = "".join(f" {key}={value}" for key, value in fields.items() if value is not None)
        logger.log(
            _LEVELS.get(name, logging.INFO), "%s", printable(self._who + _WORDS.get(name, name) + details)
        )

    def failure(self, error: BaseException) -> None:
        if not isinstance(error, PeragoError):
            logger.error("%sunexpected error", printable(self._who), exc_info=error)
            return
        traceback = f"\n{error.traceback}" if isinstance(error, FunctionFailed) else ""
        level = logging.WARNING if isinstance(error, StaleAttempt) else logging.ERROR
        logger.log(
            level, "%s", printable(self._who + error.describe()) + printable(traceback, keep="\n\t").rstrip()
        )
