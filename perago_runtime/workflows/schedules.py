"""A workflow's cron schedule in Conductor."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

from perago_runtime.authoring.declaring.workflow import declared
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.errors import TaskInputError, UsageError
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.wire import workspace_json
from perago_runtime.workflows.compiler.constructs import reference_for


def schedule_name(workflow: str) -> str:
    """Conductor allows only letters, digits and `_` in it."""
    return f"perago_{reference_for(workflow)}_{hashlib.sha256(workflow.encode()).hexdigest()[:8]}"


def schedule_for(
    loaded: Loaded,
    name: str,
    existing: Json | None,
    *,
    on: str | None,
    params: Json | None,
    domain: str | None,
) -> dict[str, Any] | None:
    """A question. What is not given stays as the existing schedule has it, and so does a pause."""
    flow = next(flow for flow in loaded.workflows if flow.name == name)
    about = declared(flow)
    if about.options.schedule is None:
        return None
    earlier: Mapping[str, Any] = (existing or {}).get("startWorkflowRequest") or {}
    kept: Mapping[str, Any] = earlier.get("input") or {}
    input = {"params": (kept.get("params") or {}) if params is None else params}
    if about.takes_folder:
        input["workspace"] = workspace_json(Location.parse(on), None) if on else kept.get("workspace")
        if input["workspace"] is None:
            raise UsageError(
                f"{flow.name} has a schedule, and works on a folder. Say where with --on REPOSITORY/BRANCH."
            )
    try:
        about.params.decode(input["params"])
    except TaskInputError as error:
        raise UsageError(f"{flow.name} has a schedule, so give it --params. {error.reason}.") from None
    domains = {"*": domain} if domain else earlier.get("taskToDomain") or {}
    return {
        # Conductor accepts five fields, and then never fires. Its first is the second.
        "cronExpression": f"0 {about.options.schedule}",
        "zoneId": "UTC",
        "paused": bool((existing or {}).get("paused")),
        "startWorkflowRequest": {"name": flow.name, "version": 1, "input": input, "taskToDomain": domains},
    }
