"""Checks of Conductor, and of what is registered there."""

from __future__ import annotations

from collections.abc import AsyncIterator

from perago_runtime.backends.choose import Backends
from perago_runtime.diagnosis.finding import Finding, Status, finding
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.text import is_older, public_url
from perago_runtime.workflows.definitions import Definitions
from perago_runtime.workflows.fitness import CURRENT, NEWER_FIELDS, check_fitness
from perago_runtime.workflows.steering.schedules import schedule_name
from perago_runtime.workflows.steering.watchers import watchers_of


async def check_conductor(backends: Backends) -> AsyncIterator[Finding]:
    yield (server := await finding("conductor", _conductor(backends)))
    if backends.conductor_url and server.status != "failed":
        yield await finding("indexing", _indexing(backends.orchestrator))


async def check_definitions(backends: Backends, code: Definitions, *, reachable: bool) -> Finding:
    if not (code.all_taskdefs and reachable):
        why = "Conductor must work first." if code.all_taskdefs else "Name a TARGET."
        return Finding("definitions", "skipped", why)
    return await finding("definitions", _definitions(backends.orchestrator, code))


async def _conductor(backends: Backends) -> tuple[Status, str]:
    if backends.conductor_url is None:
        return "skipped", "Commands use the embedded back end. For a server, set CONDUCTOR_SERVER_URL."
    await backends.orchestrator.check()
    version = await backends.orchestrator.version()
    found = (
        f"Conductor {version or 'of an unknown version'} at {public_url(backends.conductor_url)} lets us in."
    )
    if version is None or is_older(version, CURRENT):
        return "warning", f"{found} Lone tasks work on 3.21, but rollbacks and schedules need 3.32: upgrade."
    return "ok", found


async def _indexing(orchestrator: Orchestrator) -> tuple[Status, str]:
    if await orchestrator.is_indexed():
        return "ok", "It is on, so runs can be listed, and tasks have logs."
    return "warning", (
        "Indexing is off, so tasks have no logs, and `perago status` and `perago sweep` cannot know which "
        "runs need a rollback. Set conductor.indexing.enabled=true on the server."
    )


async def _definitions(orchestrator: Orchestrator, code: Definitions) -> tuple[Status, str]:
    taskdefs, workflows = code.all_taskdefs, code.workflowdefs
    own = [each for each in taskdefs if "inputKeys" in each]  # Not the built-in ones.
    warnings, problems = await check_fitness(orchestrator, own, workflows), []
    ignored = NEWER_FIELDS if is_older(await orchestrator.version(), CURRENT) else ()
    for ours in taskdefs:
        if (theirs := await orchestrator.taskdef(ours["name"])) is None:
            problems.append(f"{ours['name']} is not registered")
        elif fields := [
            key for key, value in ours.items() if key not in ignored and not _agrees(value, theirs.get(key))
        ]:
            problems.append(f"{ours['name']} is registered with another {', '.join(fields)}")
    for ours in workflows:
        if await orchestrator.workflow(ours["name"], ours["version"]) is None:
            problems.append(f"{ours['name']} is not registered as it is now")
    if problems:
        return "failed", f"{'; '.join(problems)}. Run `perago register` with the same targets."
    warnings += [warning async for warning in _triggers(orchestrator, code)]
    found = f"{len(taskdefs) + len(workflows)} checked, and each is registered as the code has it."
    return "warning" if warnings else "ok", " ".join([found, *warnings])


async def _triggers(orchestrator: Orchestrator, code: Definitions) -> AsyncIterator[str]:
    """A watch or a schedule stands beside its workflow's definition, so it can differ while that agrees."""
    for name in code.workflows:
        watch, schedule = (
            await watchers_of(orchestrator, name),
            await orchestrator.schedule(schedule_name(name)),
        )
        if name in code.watched and not watch:
            yield f"Nothing watches for {name}, so commits start no run. Run `perago register` with --on."
        if name in code.scheduled and not schedule:
            yield f"The schedule of {name} is not registered, so it starts no run. Run `perago register`."
        for kind, stands, declared in ("watch", watch, code.watched), ("schedule", schedule, code.scheduled):
            if stands and name not in declared:
                yield f"{name} has no {kind} in the code, but one is left. `perago register` removes it."


def _agrees(ours: object, theirs: object) -> bool:
    """Conductor adds fields of its own to what it stores."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and "data" in ours:
        return ours.items() <= theirs.items()
    return ours == theirs or not (ours or theirs)
