"""A workflow's watcher: one run that never ends, whose one task looks at the branch every few seconds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from perago_runtime.authoring.declaring.workflow import declared
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.authoring.places.filling import digest
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, Orchestrator, Run, note_definition
from perago_runtime.workflows.compiler.assembly import compile_workflow
from perago_runtime.workflows.compiler.constructs import Author
from perago_runtime.workflows.manifest import KEY
from perago_runtime.workflows.runs.records import fetch_runs
from perago_runtime.workflows.runs.turns import alone, watcher_name
from perago_runtime.workflows.steering.schedules import Asked, standing_request

LEASE_SECONDS = 10
_FOR_EVER = {"retryCount": 1_000_000, "retryLogic": "FIXED"}


def watcher_for(loaded: Loaded, name: str, earlier: Json | None, asked: Asked) -> dict[str, Any] | None:
    """A question. The answer is the watcher's input, and `earlier` that of the one there is."""
    flow = next(flow for flow in loaded.workflows if flow.name == name)
    if not (paths := declared(flow).options.watch):
        return None
    request = standing_request(flow, "is watched", earlier or {}, asked)
    # With its digest, a workflow that has changed gets a new watcher, and so a first run.
    compiled = compile_workflow(flow).definition["metadata"][KEY]["digest"]
    return request | {"paths": list(paths), "digest": compiled}


async def watchers_of(orchestrator: Orchestrator, workflow: str) -> list[Run]:
    runs = await fetch_runs(orchestrator, await orchestrator.running(watcher_name(workflow)))
    return [run for run in runs if run.status in OPEN_RUN]


async def set_watcher(orchestrator: Orchestrator, definition: Json, wanted: Mapping[str, Any] | None) -> bool:
    """Leave just one, with this input, or none. Says whether that is new, and so starts a run."""
    workflow = definition["name"]
    async with alone(orchestrator, f"the watch of {workflow}"):
        running = await watchers_of(orchestrator, workflow)
        kept = next((run for run in running if wanted and run.input.get("same") == digest(wanted)), None)
        for run in (run for run in running if run is not kept):
            await orchestrator.terminate(run.id, "cancelled: The workflow was registered anew.")
        if wanted and not kept:
            author = Author(workflow, definition.get("ownerEmail"), _FOR_EVER, format=2)
            task = author.builtin("watch", "watch", lease=LEASE_SECONDS)
            input, domains = {**wanted, "same": digest(wanted)}, wanted["taskToDomain"]
            await orchestrator.start(note_definition(watcher_name(workflow), **task), input, domain=domains)
    return bool(wanted and not kept)
