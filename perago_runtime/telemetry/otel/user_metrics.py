"""Metrics that functions record, kept within bounds whatever names and labels they use."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from opentelemetry.metrics import Meter

from perago_runtime.authoring.metrics import Kind, Measurement
from perago_runtime.telemetry.otel.instruments import Gauge
from perago_runtime.telemetry.otel.prometheus import family_name, plain_name
from perago_runtime.text import printable

MAX_METRICS = 200
MAX_SERIES = 200
MAX_LABELS = 10
MAX_LABEL_LENGTH = 200

# Nobody knows whether a function counts seconds, rows or bytes.
_BOUNDS = [step * 10.0**power for power in range(-3, 10) for step in (1, 5)]
_SUFFIXES = {"counter": ("", "_total"), "gauge": ("",), "histogram": ("", "_bucket", "_count", "_sum")}
_RESERVED_LABEL = re.compile(r"(task|le|overflow|__.*|[0-9].*|)")
_DESCRIPTION = "Recorded by a task."

Record = Callable[[float, Mapping[str, str]], None]


@dataclass(frozen=True, slots=True)
class _Metric:
    record: Record
    series: set[frozenset[tuple[str, str]]] = field(default_factory=set)


class UserMetrics:
    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._metrics: dict[tuple[str, Kind], _Metric] = {}
        self._taken: set[str] = set()

    def record(self, task: str, measurement: Measurement) -> tuple[str, str] | None:
        """Returns a metric's name and what is wrong, if the value was not recorded as it was given."""
        name, kind = measurement.name, measurement.kind
        if (name, kind) not in self._metrics:
            if len(self._metrics) >= MAX_METRICS:
                return "app.*", f"has {MAX_METRICS} names already, so new ones are not recorded."
            family = family_name(name, counter=kind == "counter").lower()
            if self._taken & (names := {family + suffix for suffix in _SUFFIXES[kind]}):
                return name, f"is not recorded as a {kind}: another has the same name in Prometheus."
            self._taken |= names
            self._metrics[name, kind] = _Metric(self._instrument(name, kind))
        metric, labels = self._metrics[name, kind], _labels(measurement.labels) | {"task": task}
        if len(metric.series) < MAX_SERIES:
            metric.series.add(frozenset(labels.items()))
        if frozenset(labels.items()) in metric.series:
            metric.record(measurement.value, labels)
            return None
        metric.record(measurement.value, {"task": task, "overflow": "true"})
        return name, f"has {MAX_SERIES} sets of labels, so new ones count as overflow=true. Use fewer values."

    def _instrument(self, name: str, kind: Kind) -> Record:
        if kind == "counter":
            return self._meter.create_counter(name, description=_DESCRIPTION).add
        if kind == "gauge":
            return Gauge(self._meter, name, _DESCRIPTION).set
        return self._meter.create_histogram(
            name, description=_DESCRIPTION, explicit_bucket_boundaries_advisory=_BOUNDS
        ).record


def _labels(given: Mapping[str, str]) -> dict[str, str]:
    labels = {}
    for key, value in sorted(given.items())[:MAX_LABELS]:
        if value:  # To Prometheus an empty label is no label, and two equal series spoil a whole scrape.
            name = plain_name(key)[:MAX_LABEL_LENGTH]
            name = f"app_{name}" if _RESERVED_LABEL.fullmatch(name) else name
            labels[name] = printable(value[:MAX_LABEL_LENGTH])
    return labels
