"""What a worker checks before it takes any task."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from perago_runtime.authoring.declaring.taskdef import timeout_fields
from perago_runtime.backends.choose import Backends
from perago_runtime.errors import UsageError
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.protocol.job import Job
from perago_runtime.worker.worker import LONG_POLL

_LIMITS = ("responseTimeoutSeconds", "timeoutSeconds", "totalTimeoutSeconds")


def require_settings(backends: Backends, jobs: Mapping[str, Job]) -> None:
    """A pod that lacks its settings must fail, not work on a store that nobody will ever see."""
    missing = [] if backends.conductor_url else ["CONDUCTOR_SERVER_URL"]
    if not backends.lakefs_url and uses_store(jobs):
        missing.append("LAKECTL_SERVER_ENDPOINT_URL")
    if missing:
        raise UsageError(
            f"A worker needs {' and '.join(missing)}. Set that, or pass --embedded to work without servers.",
            code="bad_setting",
        )


def uses_store(jobs: Mapping[str, Job]) -> bool:
    return any(job.uses_store for job in jobs.values())


async def check_servers(backends: Backends, jobs: Mapping[str, Job]) -> dict[str, Json]:
    """Returns each job's registered definition."""
    await backends.orchestrator.check()
    if uses_store(jobs):
        await backends.check()
    found = dict(zip(jobs, await side_by_side(backends.orchestrator.taskdef, jobs, 8), strict=True))
    if missing := [name for name, taskdef in found.items() if taskdef is None]:
        raise UsageError(
            f"Conductor has no definition of {', '.join(missing)}. "
            "Run `perago register` with the same targets.",
            code="not_registered",
        )
    return {name: taskdef for name, taskdef in found.items() if taskdef is not None}


def warn_of_differences(
    tasks: Sequence[TaskOutline], registered: Mapping[str, Json], observer: Observer
) -> None:
    for task in tasks:
        ours, theirs = timeout_fields(task.controls.timeout), registered[task.name]
        differences = [
            f"{key}={theirs.get(key) or 0} where the code has {ours[key]}"
            for key in (*_LIMITS, "pollTimeoutSeconds", "timeoutPolicy")
            if (theirs.get(key) or 0) != ours[key]
        ]
        if differences:
            observer.event("timeouts_differ", task=task.name, differences=", and ".join(differences))


def long_poll_for(taskdefs: Iterable[Json]) -> float:
    """Time limits count from when a poll was sent, so a poll may wait only a small part of one."""
    limits = [taskdef[key] for taskdef in taskdefs for key in _LIMITS if taskdef.get(key)]
    return float(min([LONG_POLL, *(limit / 10 for limit in limits)]))
