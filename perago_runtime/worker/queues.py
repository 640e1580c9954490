"""Which task's queue to ask next: fairly, and gently when there is nothing to do."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

IDLE_POLLS_PER_SECOND = 20
"""For all of a worker's tasks together."""
SHORTEST_REST = 0.02
LONGEST_REST = 5.0
"""Conductor counts a domain as served only while it is polled every 10 s."""
LONGEST_ERROR_REST = 10.0


@dataclass(eq=False, slots=True)
class Queue:
    name: str
    running: int = 0
    is_polling: bool = False
    had_work: bool = False
    failures: int = 0
    answered: float = -math.inf
    rest: float = 0.0

    @property
    def due(self) -> float:
        return self.answered + self.rest


class Queues:
    def __init__(self, names: Iterable[str]) -> None:
        self._queues = [Queue(name) for name in names]
        self._idle_rest = min(max(0.1, len(self._queues) / IDLE_POLLS_PER_SECOND), LONGEST_REST)
        self._eager_rest = max(SHORTEST_REST, self._idle_rest / 8)

    def choose(self, now: float, admits: Callable[[str], bool]) -> Queue | None:
        """The one that has waited longest. Among those with a backlog, the one that holds fewest slots."""
        due = [q for q in self._queues if not q.is_polling and q.due <= now and admits(q.name)]
        oldest = min(due, key=lambda queue: queue.answered, default=None)
        if oldest is None or not oldest.had_work:
            return oldest
        return min((q for q in due if q.had_work), key=lambda queue: (queue.running, queue.answered))

    def next_due(self, now: float) -> float:
        return min((q.due for q in self._queues if not q.is_polling and q.due > now), default=math.inf)

    def answered(self, queue: Queue, now: float, *, had_work: bool, waited: float) -> None:
        """`waited` is the time for which the orchestrator held an empty poll. That counts as rest."""
        rest = 0.0 if had_work else min(max(self._eager_rest, 2 * queue.rest), self._idle_rest)
        if queue.failures:
            rest = min(rest, self._eager_rest)
        queue.rest = max(0.0, rest - waited)
        queue.answered, queue.had_work, queue.failures = now, had_work, 0

    def failed(self, queue: Queue, now: float, *, at_least: float) -> None:
        queue.failures += 1
        queue.rest = max(at_least, min(0.25 * 2 ** min(queue.failures, 10), LONGEST_ERROR_REST))
        queue.answered, queue.had_work = now, False

    def expect_work(self) -> None:
        """An attempt has ended, so its workflow's next step is probably being queued."""
        for queue in self._queues:
            if not queue.failures:
                queue.rest = min(queue.rest, self._eager_rest)
