"""What takes several of Conductor's constructs to say: a careful fork, an optional child, a signal."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count

from perago_runtime.authoring.declaring.steps import Step, TaskStep
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.workflows.compiler import constructs as make
from perago_runtime.workflows.compiler.bindings import Value
from perago_runtime.workflows.compiler.constructs import Author, Guard, Node
from perago_runtime.workflows.compiler.types import record
from perago_runtime.workflows.manifest import helper


def side_by_side(author: Author, built: Mapping[Step, list[Node]], label: str) -> list[Node]:
    """A failure cancels the other branches, unless that would cost a compensation its step's result."""
    tasks = [step for step in built if isinstance(step, TaskStep)]
    if len(tasks) < 2 or not any(isinstance(step.compensate, TaskDefinition) for step in tasks):
        return make.fork(list(built.values()), label)
    patient = [built[step] if step.optional else _tolerant(built[step], "permissive") for step in tasks]
    together = make.fork(patient, helper("tasks", label) if len(built) > len(tasks) else label)
    # A join cannot name a task that may never be scheduled, so one of ours passes that failure on.
    if hidden := [name for step in tasks if step.when is not None for name in _required(built[step])]:
        together.append(author.builtin("check", helper("verify", label), of=hidden, insists=True))
    # In a fork of their own, so that their failure does not wait for a signal or a timer.
    others = [nodes for step, nodes in built.items() if step not in tasks]
    return make.fork([together, *others], label)


def until_one_fails(author: Author, nodes: Sequence[Node], reference: str) -> tuple[list[Node], list[str]]:
    """An optional child's nodes, of which a failure stops only the rest. Also the tasks that it needs."""
    required, numbers = _required(nodes), count(1)

    def guarded(sequence: Sequence[Node]) -> list[Node]:
        units = [list(unit) for unit in _units(sequence)]
        for unit in units:
            if unit[0]["type"] == "FORK_JOIN":
                branches = [
                    guarded([n for n in branch if not _is_an_end(n)]) for branch in unit[0]["forkTasks"]
                ]
                unit[:] = make.fork(branches, unit[0]["taskReferenceName"].removeprefix(helper("fork", "")))
            else:
                unit[:] = _within(unit, guarded)
        found = units[0] if units else []
        for unit in units[1:]:
            check = helper(f"check{next(numbers)}", reference)
            going = Guard(f"{check}.output.result.ok", "true").around(f"{check}_ok", unit)
            found += [author.builtin("check", check, of=required), going]
        return found

    return guarded(_tolerant(nodes, "optional")), required


def _units(nodes: Sequence[Node]) -> Iterator[Sequence[Node]]:
    """A fork goes with its join. What would end the whole run at a signal's timeout is left out."""
    for at, node in enumerate(nodes):
        if node["type"] != "JOIN" and not any(
            each["type"] == "TERMINATE" for each in node.get("defaultCase", ())
        ):
            yield nodes[at : at + 2] if node["type"] == "FORK_JOIN" else [node]


def _is_an_end(node: Node) -> bool:
    return bool(node["taskReferenceName"].startswith(helper("end", "")))


def _within(nodes: Sequence[Node], change: Callable[[Sequence[Node]], list[Node]]) -> list[Node]:
    """With each sequence that they hold changed."""

    def changed(node: Node) -> Node:
        if node["type"] == "FORK_JOIN":
            return node | {"forkTasks": list(map(change, node["forkTasks"]))}
        if node["type"] == "SWITCH":
            cases = {case: change(each) for case, each in node["decisionCases"].items()}
            return node | {"decisionCases": cases, "defaultCase": change(node["defaultCase"])}
        return node

    return list(map(changed, nodes))


def _tolerant(nodes: Sequence[Node], how: str) -> list[Node]:
    inner = _within(nodes, lambda each: _tolerant(each, how))
    plain = ({key: value for key, value in node.items() if key != "permissive"} for node in inner)
    return [make.tolerated(node, how) if node["type"] == "SIMPLE" else node for node in plain]


def _required(nodes: Sequence[Node]) -> list[str]:
    """The tasks that can fail, and may not."""
    can_fail = (n for n in make.walk(nodes) if n["type"] == "SIMPLE" and not n.get("optional"))
    late = (n["taskReferenceName"] for n in make.walk(nodes) if n["type"] == "TERMINATE")
    return [
        *(n["taskReferenceName"] for n in can_fail),
        *(each.removeprefix(helper("late", "")) for each in late),
    ]


def signal(name: str, reference: str, timeout: int | None) -> list[Node]:
    if timeout is None:
        return [make.wait(reference, None)]
    reason = f"signal_timeout: The signal {name!r} did not come within {timeout} s."
    came = {"true": [make.noop(helper("came", reference))]}
    late = [make.terminate(helper("late", reference), "FAILED", reason)]
    check = make.switch(helper("check", reference), f"{reference}.output.signalled", came, late)
    return [make.wait(reference, timeout), check]


def first_signal(answer: Value, signals: Sequence[str]) -> Value:
    name = {"type": "string", "enum": list(signals)}
    return Value(
        answer.place, record("the first signal", signal=name, data={"type": "object"}), answer.needed
    )


def skip_if_busy(opens: str) -> Node:
    reason = "The run before this one was still going."
    skip = make.terminate(helper("skip", "workflow"), "COMPLETED", reason, {"skipped": True})
    return make.switch(helper("busy", "workflow"), f"{opens}.output.result.busy", {"true": [skip]})
