"""Spans that a function makes with the OpenTelemetry API, in the process that runs it.

They travel to the worker, which exports them. So they outlive a crash, and a collector that is down
cannot hold up a function. The API is loaded when tracing is on, and the SDK at the first span.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from perago_runtime.execution.call import Hear


class UserSpans:
    def __init__(self) -> None:
        self._hear: Hear | None = None
        self._installed = False

    @contextmanager
    def under(self, traceparent: str | None, hear: Hear) -> Iterator[None]:
        if traceparent is None:
            yield
            return
        from opentelemetry import context, trace
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        # A provider that the author's module set up stays. Its spans nest all the same.
        if not self._installed and isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider):
            trace.set_tracer_provider(self)  # type: ignore[arg-type]
        self._installed, self._hear = True, hear
        token = context.attach(TraceContextTextMapPropagator().extract({"traceparent": traceparent}))
        try:
            yield
        finally:
            context.detach(token)

    def get_tracer(self, *args: Any, **kwargs: Any) -> Any:
        return self._provider.get_tracer(*args, **kwargs)

    @cached_property
    def _provider(self) -> Any:
        from perago_runtime.execution.span_relay import relaying_provider

        return relaying_provider(self._relay)

    def _relay(self, span: dict[str, Any]) -> None:
        if self._hear:
            with suppress(TypeError, ValueError):  # An attribute that is not JSON must not fail the task.
                self._hear("span", span=span)
