"""A finished span as JSON, to carry it from a function's process to the worker's exporter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import Event, ReadableSpan, SpanProcessor, TracerProvider
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import Link, SpanContext, SpanKind, Status, StatusCode, TraceFlags


def relaying_provider(send: Callable[[dict[str, Any]], None]) -> TracerProvider:
    class Relay(SpanProcessor):
        def on_end(self, span: ReadableSpan) -> None:
            if span.context and span.context.trace_flags.sampled:
                send(pack(span))

    provider = TracerProvider(resource=Resource.get_empty(), shutdown_on_exit=False)
    provider.add_span_processor(Relay())
    return provider


def pack(span: ReadableSpan) -> dict[str, Any]:
    scope = span.instrumentation_scope
    return {
        "name": span.name,
        "context": _ids(span.context),
        "parent": _ids(span.parent),
        "kind": span.kind.name,
        "times": [span.start_time, span.end_time],
        "status": [span.status.status_code.name, span.status.description],
        "attributes": dict(span.attributes or {}),
        "events": [[each.name, dict(each.attributes or {}), each.timestamp] for each in span.events],
        "links": [[_ids(each.context), dict(each.attributes or {})] for each in span.links],
        "scope": [scope.name, scope.version] if scope else [""],
    }


def unpack(span: dict[str, Any], resource: Resource) -> ReadableSpan:
    code, description = span["status"]
    return ReadableSpan(
        name=span["name"],
        context=_context(span["context"]),
        parent=span["parent"] and _context(span["parent"]),
        resource=resource,
        attributes=span["attributes"],
        events=[Event(*event) for event in span["events"]],
        links=[Link(_context(ids), attributes) for ids, attributes in span["links"]],
        kind=SpanKind[span["kind"]],
        status=Status(StatusCode[code], description),
        start_time=span["times"][0],
        end_time=span["times"][1],
        instrumentation_scope=InstrumentationScope(*span["scope"]),
    )


def _ids(context: SpanContext | None) -> list[int] | None:
    return [context.trace_id, context.span_id] if context else None


def _context(ids: list[int]) -> SpanContext:
    return SpanContext(ids[0], ids[1], is_remote=False, trace_flags=TraceFlags(TraceFlags.SAMPLED))
