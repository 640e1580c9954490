"""The observer of a worker that has telemetry: each event goes to the log, the metrics and the trace."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import SpanProcessor

from perago_runtime.errors import PeragoError
from perago_runtime.execution.span_relay import unpack
from perago_runtime.ports.orchestrator import Delivery
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.telemetry.otel.meters import Meters
from perago_runtime.text import printable

_OF_THE_ATTEMPT = ("started", "published", "reused", "ended")
"""Events whose fields are attributes of the attempt's span, so that a trace can be found by its commit."""


@dataclass(frozen=True, slots=True)
class Tracing:
    tracer: trace.Tracer
    processor: SpanProcessor
    resource: Resource


class TelemetryObserver(LogObserver):
    def __init__(self, delivery: Delivery | None, meters: Meters | None, tracing: Tracing | None) -> None:
        super().__init__(delivery)
        self._delivery = delivery
        self._task = delivery.task.name if delivery else ""
        self._meters = meters
        self._tracing = tracing if delivery and not delivery.workflow.startswith("perago.watch.") else None
        self._root: trace.Span = trace.INVALID_SPAN

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        with ExitStack() as stack:
            if self._tracing:
                stack.enter_context(self._span(self._tracing.tracer, name))
            stack.enter_context(super().phase(name))
            try:
                yield
            finally:
                if self._meters:
                    self._meters.phase(self._task, name, time.monotonic() - began)

    def event(self, name: str, **fields: Any) -> None:
        super().event(name, **fields)
        try:
            self._measure(name, fields)
            self._trace(name, fields)
        except Exception as error:  # Telemetry never fails a task.
            super().event("export_failed", cause=f"The event {name} raised {error!r}.")

    def failure(self, error: BaseException) -> None:
        super().failure(error)
        if self._meters:
            self._meters.failure(self._task, error)
        _mark(self._root, error)

    def traceparent(self) -> str | None:
        if not self._tracing or not (span := trace.get_current_span().get_span_context()).is_valid:
            return None
        return f"00-{span.trace_id:032x}-{span.span_id:016x}-{int(span.trace_flags.sampled):02x}"

    def _measure(self, name: str, fields: Mapping[str, Any]) -> None:
        if self._meters is None:
            return
        if self._delivery is None:
            self._meters.worker_event(name, fields)
        elif name != "measured":
            self._meters.attempt_event(self._task, name, fields)
        elif problem := self._meters.users.record(self._task, fields["measurement"]):
            super().event("metric_dropped", metric=problem[0], cause=problem[1])

    def _trace(self, name: str, fields: Mapping[str, Any]) -> None:
        if self._tracing is None or name in ("measured", "phase", "returned", "staged", "output", "log"):
            return
        if name == "span":
            self._tracing.processor.on_end(unpack(fields["span"], self._tracing.resource))
        elif name in _OF_THE_ATTEMPT:
            self._root.set_attributes(_attributes(fields))
        else:
            trace.get_current_span().add_event(name, _attributes(fields))

    @contextmanager
    def _span(self, tracer: trace.Tracer, name: str) -> Iterator[None]:
        if name == "attempt" and self._delivery:
            ids = _attributes({**self._ids, "workflow": self._delivery.workflow})
            span = self._root = tracer.start_span(self._task, Context(), trace.SpanKind.CONSUMER, ids)
        else:
            span = tracer.start_span(name)
        with trace.use_span(span, end_on_exit=True, record_exception=False, set_status_on_exception=False):
            try:
                yield
            except Exception as error:
                _mark(span, error)
                raise


def _mark(span: trace.Span, error: BaseException) -> None:
    """Only our own errors' words: a library's can quote a signed URL."""
    words = error.describe() if isinstance(error, PeragoError) else type(error).__name__
    span.set_status(trace.StatusCode.ERROR, printable(words[:1000]))
    span.set_attribute("error.type", printable(words.partition(":")[0]))


def _attributes(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {
        f"perago.{key}": value if isinstance(value, int | float) else printable(str(value))
        for key, value in fields.items()
        if value is not None
    }
