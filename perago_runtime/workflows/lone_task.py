"""Conductor runs only workflows, so a task that is started alone is wrapped in one."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.taskdef import render_taskdef
from perago_runtime.ports.directions import write_directions
from perago_runtime.workflows.compiler.constructs import Author, reference_for
from perago_runtime.workflows.manifest import Manifest, StepEntry


def lone_workflow(task: TaskDefinition, *, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """With `overrides`, the task's definition is inlined with them. Without, the registered one applies."""
    keys = ["params"] if task.workspace is None else ["workspace", "params"]
    reference = reference_for(task.name)
    step: dict[str, Any] = {
        "name": task.name,
        "taskReferenceName": reference,
        "type": "SIMPLE",
        "inputParameters": {key: f"${{workflow.input.{key}}}" for key in keys},
    }
    if task.is_for_pipelines:
        step["inputParameters"] |= write_directions(2)
    if overrides is not None:
        step["taskDefinition"] = {**render_taskdef(task), **overrides}
    # A workflow's name, unlike a task's, may hold only a few kinds of character.
    name = re.sub(r"[^A-Za-z0-9_.-]+", "_", task.name)
    manifest = Manifest(kind="task", steps=(StepEntry(name=task.name, kind="task", reference=reference),))
    return Author(name, task.owner_email).definition(name, [step], manifest)
