"""The SDK's metrics in Prometheus's text format.

OpenTelemetry's own exporter spells units and suffixes differently from one release to the next,
and alert rules depend on the names. So they are chosen here.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from itertools import accumulate

from opentelemetry.sdk.metrics import export
from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

_UNITS = {"s": "_seconds", "By": "_bytes"}


def plain_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", "_", name)


def family_name(name: str, unit: str = "", *, counter: bool = False) -> str:
    """Without the `_total` that a counter's samples end in."""
    name = "perago_" + plain_name(name).removeprefix("perago_")
    suffix = _UNITS.get(unit, "")
    name = name.removesuffix(suffix) + suffix
    return name.removesuffix("_total") if counter else name


class Page(Collector):
    def __init__(self) -> None:
        self.reader = export.InMemoryMetricReader()
        self._rendering = threading.Lock()

    def render(self) -> bytes:
        with self._rendering:
            return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        data = self.reader.get_metrics_data()
        for resource in data.resource_metrics if data else ():
            for scope in resource.scope_metrics:
                yield from map(_family, scope.metrics)


def _family(metric: export.Metric) -> Metric:
    data = metric.data
    counter = isinstance(data, export.Sum) and data.is_monotonic
    kind = "histogram" if isinstance(data, export.Histogram) else "counter" if counter else "gauge"
    name = family_name(metric.name, metric.unit or "", counter=counter)
    family = Metric(name, metric.description or "", kind)
    for point in data.data_points:
        labels = {key: str(value) for key, value in (point.attributes or {}).items()}
        if isinstance(point, export.HistogramDataPoint):
            bounds = [*map(floatToGoString, point.explicit_bounds), "+Inf"]
            for bound, count in zip(bounds, accumulate(point.bucket_counts), strict=True):
                family.add_sample(f"{name}_bucket", {**labels, "le": bound}, count)
            family.add_sample(f"{name}_count", labels, point.count)
            family.add_sample(f"{name}_sum", labels, point.sum)
        elif isinstance(point, export.NumberDataPoint):
            family.add_sample(f"{name}_total" if counter else name, labels, point.value)
    return family
