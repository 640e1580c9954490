"""A task as Conductor's TaskDef, and what its author should hear before registering it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from perago_runtime.authoring.codecs.envelope import input_schema, output_schema
from perago_runtime.authoring.declaring.controls import PublishBudget, TimeoutPolicy, least_reserve
from perago_runtime.authoring.declaring.task import TaskDefinition, definition_of


def build_taskdef(fn: Callable[..., Any] | TaskDefinition) -> dict[str, Any]:
    """The TaskDef to register for a task. Doubtful settings draw a `UserWarning`."""
    definition = definition_of(fn)
    for message in definition_warnings(definition):
        warnings.warn(message, UserWarning, stacklevel=2)
    return render_taskdef(definition)


def render_taskdef(definition: TaskDefinition) -> dict[str, Any]:
    """The TaskDef alone, for callers that show `definition_warnings` in their own way."""
    retry, limits = definition.controls.retry, definition.controls.limits
    folder = ["workspace"] if definition.workspace else []
    fields = {
        "name": definition.name,
        "ownerEmail": definition.owner_email,
        "description": definition.description,
        "retryCount": retry.count,
        "retryLogic": retry.logic,
        "retryDelaySeconds": retry.delay_seconds,
        "maxRetryDelaySeconds": retry.max_delay_seconds,
        "backoffJitterMs": retry.jitter_ms,
        **timeout_fields(definition.controls.timeout),
        "concurrentExecLimit": limits.concurrent_exec_limit,
        "rateLimitFrequencyInSeconds": limits.rate_limit_frequency_in_seconds,
        "rateLimitPerFrequency": limits.rate_limit_per_frequency,
        "inputKeys": [*folder, "params"],
        "outputKeys": [*folder, "result"],
        "inputSchema": _schema_def(f"{definition.name}.input", input_schema(definition)),
        "outputSchema": _schema_def(f"{definition.name}.output", output_schema(definition)),
    }
    return {key: value for key, value in fields.items() if value is not None}


def timeout_fields(timeout: TimeoutPolicy) -> dict[str, object]:
    """Under the names that a TaskDef has for them."""
    return {
        "totalTimeoutSeconds": timeout.total_seconds,
        "timeoutPolicy": timeout.policy,
        "timeoutSeconds": timeout.seconds,
        "responseTimeoutSeconds": timeout.response_seconds,
        "pollTimeoutSeconds": timeout.poll_seconds,
    }


def definition_warnings(definition: TaskDefinition) -> list[str]:
    """What is legal in a definition but probably not meant, each with its fix."""
    found = []
    if definition.params.type is None and not definition.params.empty:
        found.append(
            "its params have no annotation, so they arrive as an unchecked dict. "
            "Annotate them with a pydantic model, a dataclass or a TypedDict."
        )
    if literal := definition.templates.places.literal_braces(definition.templates.fields()):
        found.append(literal)
    if budget := definition.controls.publish_budget:
        if definition.workspace is None or definition.workspace.read_only:
            found.append("it never publishes, so it has no use for a publish_budget. Remove that.")
        else:
            found.extend(_budget_warnings(budget, definition.controls.timeout))
    return [f"{definition.name}: {message}" for message in found]


def retry_delay(taskdef: Mapping[str, Any], retries: int) -> int:
    """The seconds that Conductor waits after a failure, when there have been so many retries before."""
    factors = {"LINEAR_BACKOFF": retries + 1, "EXPONENTIAL_BACKOFF": 2**retries}
    delay = taskdef.get("retryDelaySeconds", 60) * factors.get(taskdef.get("retryLogic", ""), 1)
    return int(min(delay, taskdef.get("maxRetryDelaySeconds") or delay))


def _budget_warnings(budget: PublishBudget, timeout: TimeoutPolicy) -> Iterator[str]:
    derived = budget.response_timeout_seconds
    if timeout.response_seconds < derived:
        also = " and seconds" if 0 < timeout.seconds < derived else ""
        yield (
            f"responseTimeoutSeconds is {timeout.response_seconds}, below the {derived:g} s that its "
            "publish budget adds up to, so Conductor may give up on an attempt that is still publishing. "
            f"Raise TimeoutPolicy's response_seconds{also} to {math.ceil(derived)}, or lower the budget."
        )
    reserved = sum(least_reserve(budget))
    for field, limit in (("seconds", timeout.seconds), ("total_seconds", timeout.total_seconds)):
        if 0 < limit <= reserved:
            yield (
                f"TimeoutPolicy({field}={limit}) leaves no time to publish: the budget keeps back "
                f"{reserved:g} s for the merge and the report. Raise {field} above that plus the "
                "function's running time, or lower the budget."
            )


def _schema_def(name: str, data: dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "version": 1, "type": "JSON", "data": data}
