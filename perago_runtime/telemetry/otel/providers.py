"""Setting up the SDK, and taking it down again."""

from __future__ import annotations

import logging
import os
import socket
import threading
import time
from collections.abc import Callable

from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

from perago_runtime import __version__
from perago_runtime.errors import UsageError
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery
from perago_runtime.telemetry.exports import Exports
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.telemetry.otel.meters import Meters
from perago_runtime.telemetry.otel.observer import TelemetryObserver, Tracing
from perago_runtime.telemetry.otel.prometheus import Page

FLUSH_SECONDS = 2.0


class Telemetry:
    """Exports run on the SDK's threads, behind bounded queues, so a collector that is down costs nothing."""

    def __init__(self, exports: Exports, *, serves_page: bool) -> None:
        sdk_log = logging.getLogger("opentelemetry")
        sdk_log.handlers, sdk_log.propagate = [_SdkComplaints(logging.WARNING)], False
        self._shutdowns: list[Callable[[], object]] = []
        self.page = Page() if serves_page else None
        try:
            resource = _resource()
            self._tracing = self._start_tracing(resource) if exports.traces else None
            self.meters = self._start_metrics(resource, exports) if exports.metrics or self.page else None
        except (ValueError, TypeError) as error:
            raise UsageError(f"An OTEL_* variable is wrong: {error}", code="bad_setting") from None

    def observe(self, delivery: Delivery | None) -> Observer:
        return TelemetryObserver(delivery, self.meters, self._tracing)

    def close(self) -> None:
        """Send what is left, but do not wait long for a collector that is down."""
        threads = [threading.Thread(target=shutdown, daemon=True) for shutdown in self._shutdowns]
        give_up = time.monotonic() + FLUSH_SECONDS
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(0.0, give_up - time.monotonic()))

    def _start_tracing(self, resource: Resource) -> Tracing:
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter

        provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        processor = BatchSpanProcessor(OTLPSpanExporter())
        provider.add_span_processor(processor)
        self._shutdowns.append(provider.shutdown)
        return Tracing(provider.get_tracer("perago_runtime", __version__), processor, resource)

    def _start_metrics(self, resource: Resource, exports: Exports) -> Meters:
        readers: list[MetricReader] = [self.page.reader] if self.page else []
        if exports.metrics:
            from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter

            readers.append(PeriodicExportingMetricReader(OTLPMetricExporter()))
        provider = MeterProvider(readers, resource, shutdown_on_exit=False)
        self._shutdowns.append(provider.shutdown)
        return Meters(provider.get_meter("perago_runtime", __version__))


class _SdkComplaints(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Without its arguments, which can be a header's value or a URL with a token in it.
        LogObserver().event("export_failed", cause=str(record.msg).partition("%")[0].rstrip(" :,")[:200])


def _resource() -> Resource:
    # Without an instance id, the running totals of two pods would overwrite each other.
    instance = f"{socket.gethostname()}-{os.getpid()}"
    defaults = Resource.create({"service.name": "perago", "service.instance.id": instance})
    return defaults.merge(OTELResourceDetector().detect())
