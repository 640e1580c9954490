"""A workflow's cron schedule in Conductor."""

from __future__ import annotations

import hashlib
from typing import Any, TypeAlias

from perago_runtime.authoring.declaring.workflow import Workflow, declared
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.errors import TaskInputError, UsageError
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.wire import read_workspace, workspace_json
from perago_runtime.workflows.compiler.constructs import reference_for

Asked: TypeAlias = tuple[str | None, Json | None, str | None]
"""The `--on`, `--params` and `--domain` of `perago register`."""


def schedule_name(workflow: str) -> str:
    """Conductor allows only letters, digits and `_` in it."""
    return f"perago_{reference_for(workflow)}_{hashlib.sha256(workflow.encode()).hexdigest()[:8]}"


def schedule_for(loaded: Loaded, name: str, existing: Json | None, asked: Asked) -> dict[str, Any] | None:
    """A question. What is not given stays as the existing schedule has it, and so does a pause."""
    flow = next(flow for flow in loaded.workflows if flow.name == name)
    about = declared(flow)
    if about.options.schedule is None:
        return None
    earlier = (existing or {}).get("startWorkflowRequest") or {}
    return {
        # Conductor accepts five fields, and then never fires. Its first is the second.
        "cronExpression": f"0 {about.options.schedule}",
        "zoneId": about.options.timezone,
        "paused": bool((existing or {}).get("paused")),
        "startWorkflowRequest": standing_request(flow, "has a schedule", earlier, asked),
    }


def standing_request(flow: Workflow, why: str, earlier: Json, asked: Asked) -> dict[str, Any]:
    """How the runs that start themselves are to start. What is not given stays as `earlier` has it."""
    about, kept, (on, params, domain) = declared(flow), earlier.get("input") or {}, asked
    input = {"params": (kept.get("params") or {}) if params is None else params}
    if about.takes_folder:
        place = kept.get("workspace") and read_workspace(kept).location
        if not (place := Location.parse(on) if on else place):
            raise UsageError(
                f"{flow.name} {why}, and works on a folder. Say where with --on REPOSITORY/BRANCH."
            )
        input["workspace"] = workspace_json(place, None)
    try:
        about.params.decode(input["params"])
    except TaskInputError as error:
        raise UsageError(f"{flow.name} {why}, so give it --params. {error.reason}.") from None
    domains = {"*": domain} if domain else earlier.get("taskToDomain") or {}
    return {"name": flow.name, "version": 1, "input": input, "taskToDomain": domains}
