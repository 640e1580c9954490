"""What Conductor is to be told of some code. These are questions, which a task process answers."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from perago_runtime.authoring.declaring.taskdef import definition_warnings, render_taskdef
from perago_runtime.authoring.declaring.workflow import declared
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.errors import UsageError
from perago_runtime.workflows.compiler.assembly import Compiled, compile_workflow
from perago_runtime.workflows.compiler.doubts import workflow_warnings
from perago_runtime.workflows.diagram import mermaid


@dataclass(frozen=True, slots=True)
class Definitions:
    taskdefs: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    workflows: dict[str, Compiled] = field(default_factory=dict)
    scheduled: list[str] = field(default_factory=list)
    watched: list[str] = field(default_factory=list)

    @property
    def names(self) -> dict[str, list[str]]:
        return {"tasks": [taskdef["name"] for taskdef in self.taskdefs], "workflows": list(self.workflows)}

    @property
    def labels(self) -> list[str]:
        return [*self.names["tasks"], *(f"workflow {name}" for name in self.workflows)]

    @property
    def all_taskdefs(self) -> list[dict[str, Any]]:
        return [*self.taskdefs, *(each.builtin_taskdef for each in self.workflows.values())]

    @property
    def workflowdefs(self) -> list[dict[str, Any]]:
        """A workflow comes after all that its runs may start."""
        return [part for each in self.workflows.values() for part in (*each.companions, each.definition)]


def definitions_of(loaded: Loaded) -> Definitions:
    return Definitions(
        [render_taskdef(task) for task in loaded.tasks],
        [*chain(*map(definition_warnings, loaded.tasks), *map(workflow_warnings, loaded.workflows))],
        {flow.name: compile_workflow(flow) for flow in loaded.workflows},
        [flow.name for flow in loaded.workflows if declared(flow).options.schedule],
        [flow.name for flow in loaded.workflows if declared(flow).options.watch],
    )


def diagram_of(loaded: Loaded) -> dict[str, str]:
    if not loaded.workflows:
        raise UsageError(f"{loaded.tasks[0].name} is a task, so there is nothing to draw. Name a workflow.")
    compile_workflow(flow := loaded.workflows[0])  # What cannot run is not drawn.
    return {"name": flow.name, "mermaid": mermaid(flow)}
