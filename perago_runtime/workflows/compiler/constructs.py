"""The few Conductor constructs that definitions are made of. The embedded engine knows just these."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.taskdef import render_taskdef
from perago_runtime.ports.directions import write_directions
from perago_runtime.workflows.manifest import KEY, Manifest, helper

Node: TypeAlias = dict[str, Any]
"""A WorkflowTask."""


def expression(place: str) -> str:
    return f"${{{place}}}"


def reference_for(name: str) -> str:
    """Conductor cuts a reference at "__", and reads a dot in one as a path. `perago_` begins our own."""
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    is_free = stem[:1].isalpha() and stem != "workflow" and not stem.startswith("perago")
    return stem if is_free else f"step_{stem}".rstrip("_")


def builtin_name(workflow: str) -> str:
    """A queue for each workflow, so that only workers with its code and its keys take its built-in tasks."""
    return f"perago.{workflow}"


@dataclass(frozen=True)
class Author:
    """Writes the tasks and definitions of one workflow."""

    workflow: str
    owner_email: str | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """TaskDef fields that are to replace every task's own."""
    format: int = 1
    """Of its built-in tasks' directions."""
    stem: str | None = None
    """What its definitions are named after, if that is not the workflow whose queue serves them."""

    @property
    def name(self) -> str:
        return self.stem or self.workflow

    @property
    def builtin_taskdef(self) -> dict[str, Any]:
        return {
            "name": builtin_name(self.workflow),
            **self._owner,
            "description": f"The built-in steps of the workflow {self.workflow}.",
            "retryCount": 12,
            "retryLogic": "EXPONENTIAL_BACKOFF",
            "retryDelaySeconds": 1,
            "maxRetryDelaySeconds": 60,
            "timeoutPolicy": "RETRY",
            "timeoutSeconds": 0,
            "responseTimeoutSeconds": 60,
        }

    def task(
        self,
        task: TaskDefinition,
        reference: str,
        params: Any,
        *,
        workspace: str | None,
        controls: TaskControls | None = None,
        **directions: object,
    ) -> Node:
        """Its controls are inlined, so the definition says all about how a run goes."""
        format = 2 if task.is_for_pipelines else 1
        input = {"params": params} | (
            write_directions(format, **directions) if directions or format > 1 else {}
        )
        return self._simple(
            self.taskdef(task, controls), reference, input, workspace if task.workspace else None
        )

    def taskdef(self, task: TaskDefinition, controls: TaskControls | None) -> dict[str, Any]:
        taskdef = render_taskdef(replace(task, controls=controls or task.controls))
        return {k: v for k, v in taskdef.items() if not k.endswith(("Schema", "Keys"))} | dict(self.overrides)

    def builtin(
        self, op: str, reference: str, /, *, workspace: str | None = None, lease: int = 60, **params: object
    ) -> Node:
        input = {"params": {"op": op, **params}} | write_directions(self.format)
        taskdef = self.builtin_taskdef
        taskdef["responseTimeoutSeconds"] = min(lease, taskdef["responseTimeoutSeconds"])
        return self._simple(taskdef, reference, input, workspace)

    def definition(
        self, name: str, nodes: Sequence[Node], manifest: Manifest, **fields: Any
    ) -> dict[str, Any]:
        head = {"name": name, "version": 1, "schemaVersion": 2, **self._owner}
        return {**head, **fields, "tasks": list(nodes), "metadata": {KEY: manifest.to_json()}}

    @property
    def _owner(self) -> dict[str, str]:
        return {"ownerEmail": self.owner_email} if self.owner_email else {}

    def _simple(self, taskdef: Node, reference: str, input: Node, workspace: str | None) -> Node:
        folder = {} if workspace is None else {"workspace": workspace}
        node = _node("SIMPLE", reference, inputParameters=folder | input)
        return node | {"name": taskdef["name"], "taskDefinition": {**taskdef, **self.overrides}}


def digest(definition: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()


def versioned(definition: dict[str, Any]) -> dict[str, Any]:
    """A version that follows from the content, so that a changed definition never replaces an older one.

    A run carries a copy of its own definition, but finds its rollback and follow-ups by name and version.
    """
    return definition | {"version": int(digest(definition), 16) % (2**31 - 1) + 1}


def tolerated(node: Node, how: str) -> Node:
    """`optional` goes on after a failure. `permissive` does too, and fails at the join or at the end."""
    if (taskdef := node.get("taskDefinition")) and taskdef["timeoutPolicy"] == "TIME_OUT_WF":
        # That policy would end the run on the spot.
        node = node | {"taskDefinition": taskdef | {"timeoutPolicy": "RETRY"}}
    return node | {how: True}


def fork(branches: Sequence[Sequence[Node]], label: str) -> list[Node]:
    if len(branches) == 1:
        return list(branches[0])
    closed = [list(branch) for branch in branches]
    for branch in closed:
        # A join on a SWITCH does not wait for its case. And just after a retry, a join on a task can see
        # the failure that is being retried. So it joins on a task only where it must pass that failure on.
        if not branch[-1].get("permissive"):
            branch.append(_node("NOOP", helper("end", branch[-1]["taskReferenceName"])))
    last = [branch[-1]["taskReferenceName"] for branch in closed]
    # A SYNC join looks several times a second, which is too much for a wait of days. The other kind backs
    # off, and may then be half a minute late.
    mode = {} if any(map(_waits, closed)) else {"joinMode": "SYNC"}
    return [
        _node("FORK_JOIN", helper("fork", label), forkTasks=closed),
        _node("JOIN", helper("join", label), joinOn=last, **mode),
    ]


def switch(
    reference: str, place: str, cases: Mapping[str, Sequence[Node]], default: Sequence[Node] = ()
) -> Node:
    """Needs no JavaScript, which a server may have turned off."""
    return _node(
        "SWITCH",
        reference,
        evaluatorType="value-param",
        expression="value",
        inputParameters={"value": expression(place)},
        decisionCases={case: list(nodes) for case, nodes in cases.items()},
        defaultCase=list(default),
    )


@dataclass(frozen=True)
class Guard:
    """That a value, written as Conductor writes it, is or is not `value`."""

    place: str
    value: str
    holds: bool = True

    def around(self, reference: str, nodes: Sequence[Node], otherwise: Sequence[Node] = ()) -> Node:
        # Some servers take the default for a case that is empty, so the one that is named never is.
        named, default = (
            (nodes, otherwise) if self.holds else (otherwise or [noop(f"{reference}_not")], nodes)
        )
        return switch(reference, self.place, {self.value: named}, default)


def wait(reference: str, seconds: int | None) -> Node:
    """Its own duration is noticed at once, where a task's timeout can be a minute late."""
    return _node("WAIT", reference, inputParameters={"duration": f"{seconds}s"} if seconds else {})


def terminate(reference: str, status: str, reason: str, output: Node | None = None) -> Node:
    input: Node = {"terminationStatus": status, "terminationReason": reason}
    return _node(
        "TERMINATE", reference, inputParameters=input | ({"workflowOutput": output} if output else {})
    )


def noop(reference: str) -> Node:
    return _node("NOOP", reference)


def start_workflow(reference: str, definition: Node, input: Node) -> Node:
    request = {
        "name": definition["name"],
        "version": definition["version"],
        "correlationId": expression("workflow.workflowId"),
        "input": input,
    }
    return _node("START_WORKFLOW", reference, inputParameters={"startWorkflow": request})


def walk(nodes: Sequence[Node]) -> Iterator[Node]:
    """At every depth, in an order in which they could run."""
    for node in nodes:
        yield node
        cases = *node.get("decisionCases", {}).values(), node.get("defaultCase", ())
        for inner in (*node.get("forkTasks", ()), *cases):
            yield from walk(inner)


def _waits(nodes: Sequence[Node]) -> bool:
    return any(node["type"] == "WAIT" for node in walk(nodes))


def _node(kind: str, reference: str, **fields: Any) -> Node:
    return {"name": reference, "taskReferenceName": reference, "type": kind, **fields}
