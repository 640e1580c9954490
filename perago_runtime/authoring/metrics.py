"""A task's own measurements. The recorder only describes them; its sink decides where they go."""

from __future__ import annotations

import logging
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from perago_runtime.authoring.context import TaskContext

logger = logging.getLogger(__name__)

Kind = Literal["counter", "gauge", "histogram"]

# What OpenTelemetry accepts as an instrument's name, less the room for our prefix.
_NAME = re.compile(r"[A-Za-z0-9_./-]{1,251}")


@dataclass(frozen=True)
class Measurement:
    """One recorded value. `name` already has the prefix `app.`."""

    kind: Kind
    name: str
    value: float
    labels: dict[str, str]


class MetricRecorder:
    """Supplied to a parameter with this annotation. In a unit test, `MetricRecorder()` will do."""

    def __init__(
        self,
        context: TaskContext | None = None,
        sink: Callable[[Measurement], None] = lambda measurement: None,
    ) -> None:
        self.context = context or TaskContext()
        self._sink = sink

    def counter(self, name: str, value: float = 1, *, labels: Mapping[str, object] | None = None) -> None:
        """Add to a total that only grows."""
        if value < 0:
            raise ValueError(f"The counter {name!r} cannot go down by {-value}. Use a gauge.")
        self._record("counter", name, value, labels)

    def gauge(self, name: str, value: float, *, labels: Mapping[str, object] | None = None) -> None:
        """Set the current value of something."""
        self._record("gauge", name, value, labels)

    def histogram(self, name: str, value: float, *, labels: Mapping[str, object] | None = None) -> None:
        """Add one observation to a distribution."""
        self._record("histogram", name, value, labels)

    @contextmanager
    def timer(self, name: str, *, labels: Mapping[str, object] | None = None) -> Iterator[None]:
        """Add the seconds that a `with` block takes to a histogram, even if the block raises."""
        _check_name(name)  # Now, rather than after the work.
        started = time.perf_counter()
        try:
            yield
        finally:
            self.histogram(name, time.perf_counter() - started, labels=labels)

    def _record(self, kind: Kind, name: str, value: float, labels: Mapping[str, object] | None) -> None:
        _check_name(name)
        if not math.isfinite(value):
            # The mean of no rows should neither fail a task nor poison a sum.
            logger.warning("The value %s of the metric %r is not recorded.", value, name)
            return
        as_text = {str(key): str(label) for key, label in (labels or {}).items()}
        self._sink(Measurement(kind, f"app.{name}", float(value), as_text))


def _check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise ValueError(f"The metric name {name!r} must be 1 to 251 ASCII letters, digits, or '_./-'.")
