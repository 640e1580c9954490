"""Checks of Conductor, and of what is registered there."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence

from perago_runtime.backends.choose import Backends
from perago_runtime.diagnosis.finding import Finding, Status, finding, is_older
from perago_runtime.protocol.orchestrator import Json, Orchestrator
from perago_runtime.text import public_url

TESTED_CONDUCTOR = (3, 32, 0)


async def check_conductor(
    backends: Backends, taskdefs: Sequence[Json], workflows: Sequence[Json]
) -> AsyncIterator[Finding]:
    yield (server := await finding("conductor", _conductor(backends)))
    if not taskdefs or server.status == "failed":
        yield Finding(
            "definitions", "skipped", "Conductor must work first." if taskdefs else "Name a TARGET."
        )
    else:
        yield await finding("definitions", _definitions(backends.orchestrator, taskdefs, workflows))


async def _conductor(backends: Backends) -> tuple[Status, str]:
    if backends.conductor_url is None:
        return "skipped", "Commands use the embedded back end. For a server, set CONDUCTOR_SERVER_URL."
    await backends.orchestrator.check()
    version = await backends.orchestrator.version()
    found = (
        f"Conductor {version or 'of an unknown version'} at {public_url(backends.conductor_url)} lets us in."
    )
    if is_older(version, TESTED_CONDUCTOR):
        return "warning", f"{found} perago-runtime is tested with 3.32, and workflows need it: upgrade."
    return "ok", found


async def _definitions(
    orchestrator: Orchestrator, taskdefs: Sequence[Json], workflows: Sequence[Json]
) -> tuple[Status, str]:
    problems = []
    for ours in taskdefs:
        if (theirs := await orchestrator.taskdef(ours["name"])) is None:
            problems.append(f"{ours['name']} is not registered")
        elif fields := [key for key, value in ours.items() if not _agrees(value, theirs.get(key))]:
            problems.append(f"{ours['name']} is registered with another {', '.join(fields)}")
    for ours in workflows:
        if await orchestrator.workflow(ours["name"], ours["version"]) is None:
            problems.append(f"{ours['name']} is not registered as it is now")
    if problems:
        return "failed", f"{'; '.join(problems)}. Run `perago register` with the same targets."
    return "ok", f"{len(taskdefs) + len(workflows)} checked, and each is registered as the code has it."


def _agrees(ours: object, theirs: object) -> bool:
    """Conductor adds fields of its own to what it stores."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and "data" in ours:
        return ours.items() <= theirs.items()
    return ours == theirs or not (ours or theirs)
