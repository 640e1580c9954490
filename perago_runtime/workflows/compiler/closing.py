"""What comes after a run's steps: its confirms, and the starts of its follow-ups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from perago_runtime.authoring.declaring.steps import Step, TaskStep, writes
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.workflows.compiler import constructs as make
from perago_runtime.workflows.compiler.bindings import EMPTY
from perago_runtime.workflows.compiler.constructs import Author, Guard, Node, expression
from perago_runtime.workflows.compiler.pieces import Built, Place, gather
from perago_runtime.workflows.manifest import ENDED, Manifest, StepEntry, helper

HEAD = {
    "repository": expression("workflow.input.workspace.repository"),
    "branch": expression("workflow.input.workspace.branch"),
}
"""A workspace that is pinned when it is first used."""


@dataclass(frozen=True)
class FollowUp:
    step: Step
    reference: str
    definition: dict[str, Any]
    input: Callable[[str | None], Node]
    """Given the commit that the run ended at."""
    place: Place
    when: Guard | None = None

    def start(self, workspace: str | None) -> Node:
        node = make.start_workflow(self.reference, self.definition, self.input(workspace))
        node = make.tolerated(node, "optional")
        return self.place.guarded(self.reference, only_if(self.when, self.reference, [node])[0])


@dataclass
class Closing:
    author: Author
    confirms: list[tuple[TaskStep, TaskDefinition, str, Place]] = field(default_factory=list)
    follow_ups: list[FollowUp] = field(default_factory=list)

    def nodes(self, workspace: str | None) -> tuple[list[Node], str | None]:
        """Also the commit that the run ends at."""
        nodes: list[Node] = []
        for step, task, tried, place in self.confirms:
            reference = helper("confirm", tried)
            params = {} if task.params.empty else expression(f"{tried}.output.result")
            # There is no way back from here, so a commit that stays out of its folder must not stop it.
            rebases: dict[str, Any] = {"on_advance": "rebase"} if writes(task) else {}
            node = self.author.task(task, reference, params, workspace=workspace, **rebases)
            if step.optional:
                node = make.switch(helper("tried", tried), f"{tried}.status", {"COMPLETED": [node]})
            published = expression(f"{reference}.output.workspace") if writes(task) else None
            built = Built([], EMPTY, 0, published, not (step.optional or place.guards))
            gathering, workspace = gather(self.author, [built], workspace, reference)
            nodes.extend([place.guarded(reference, node), *gathering])
        return [*nodes, *(each.start(workspace) for each in self.follow_ups)], workspace


def only_if(when: Guard | None, reference: str, nodes: list[Node]) -> list[Node]:
    if when is None:
        return nodes
    return [when.around(helper("when", reference), nodes, [make.noop(helper("skipped", reference))])]


def follow_up_definition(
    author: Author, step: TaskStep, reference: str, *, at_the_end: bool = False
) -> dict[str, Any]:
    """One that is `at_the_end` waits for its run to come to rest, and is told how that ended."""
    workspace = expression("workflow.input.workspace")
    params: Any = expression("workflow.input.params")
    if at_the_end:
        params = {} if step.task.params.empty else expression(f"{ENDED}.output.result.params")
    nodes: list[Node] = []
    rebases: dict[str, Any] = {}
    # It may run long after its run, so it starts from the head of that time.
    if writes(step.task) or (at_the_end and step.task.workspace):
        nodes.append(author.builtin("head", head := helper("head", reference), workspace=workspace))
        workspace, rebases = expression(f"{head}.output.workspace"), {"on_advance": "rebase"}
    nodes.append(
        author.task(step.task, reference, params, workspace=workspace, controls=step.controls, **rebases)
    )
    if at_the_end:
        told = Guard(f"{ENDED}.output.result.tell", "true").around(f"{ENDED}_ok", nodes)
        nodes = [author.builtin("ended", ENDED), told]
    entry = StepEntry(name=step.name, kind="task", reference=reference)
    manifest = Manifest(kind="follow_up", steps=(entry,))
    return make.versioned(author.definition(f"{author.name}.follow_up.{reference}", nodes, manifest))
