"""How logs, spans and metrics watch the protocol from outside."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext


class Observer:
    """Ignores everything. A subclass must neither raise nor block."""

    def phase(self, name: str) -> AbstractContextManager[object]:
        """Surrounds a step that takes time."""
        return nullcontext()

    def event(self, name: str, **fields: object) -> None:
        """Something happened that an operator may want to count or read.

        An event with `advice` is a likely mistake in a task. Those words are logged once for each task.
        """

    def failure(self, error: BaseException) -> None:
        """The attempt ends with this error."""

    def traceparent(self) -> str | None:
        """The W3C id of the current trace, where tracing is on."""
        return None
