"""Conductor runs only workflows, so a task that is started alone is wrapped in one."""

from __future__ import annotations

import re
from typing import Any

from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.authoring.taskdef import render_taskdef


def lone_workflow(task: TaskDefinition, *, overrides: dict[str, Any] | None = None) -> dict[str, Any]:
    """With `overrides`, the task's definition is inlined with them. Without, the registered one applies."""
    keys = ["params"] if task.workspace is None else ["workspace", "params"]
    step: dict[str, Any] = {
        "name": task.name,
        # Conductor cuts a reference at "__", and reads a dot in one as a path.
        "taskReferenceName": re.sub(r"[^A-Za-z0-9]+", "_", task.name).strip("_") or "task",
        "type": "SIMPLE",
        "inputParameters": {key: f"${{workflow.input.{key}}}" for key in keys},
    }
    if overrides is not None:
        step["taskDefinition"] = render_taskdef(task) | overrides
    owner = {"ownerEmail": task.owner_email} if task.owner_email else {}
    # A workflow's name, unlike a task's, may hold only a few kinds of character.
    name = re.sub(r"[^A-Za-z0-9_.-]+", "_", task.name)
    return {"name": name, "version": 1, "schemaVersion": 2, "tasks": [step], **owner}
