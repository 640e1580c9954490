"""A workflow as a Mermaid flowchart."""

from __future__ import annotations

import re
from collections.abc import Iterator

from perago_runtime.authoring.declaring.steps import SignalStep, SleepStep, Step, TaskStep
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.workflow import ChildStep, Workflow, declared
from perago_runtime.workflows.compiler.graph import dependencies


def mermaid(flow: Workflow) -> str:
    """Solid arrows are the way forward. Dotted ones lead to compensations and follow-ups."""
    return "\n".join(["flowchart TD", *(f"    {line}" for line in _Chart().outermost(flow))])


class _Chart:
    def __init__(self) -> None:
        self._count = 0
        self._closing: list[tuple[str, TaskStep]] = []

    def outermost(self, flow: Workflow) -> Iterator[str]:
        lines, ends = self._steps(flow, "", atomic=False)
        yield from lines
        for name, step in self._closing:
            if step.confirm:
                yield (node := self._id()) + f"[{_label(f'confirm {name}', step.confirm.name)}]"
                yield from (f"{end} --> {node}" for end in ends)
                ends = [node]
        for name, step in self._closing:
            if step.follow_up:
                yield (node := self._id()) + f"({_label(name, step.task.name)})"
                yield from (f"{end} -. follow-up .-> {node}" for end in ends)

    def _steps(self, flow: Workflow, path: str, *, atomic: bool) -> tuple[list[str], list[str]]:
        """The lines, and the nodes that nothing follows."""
        needs = dependencies(flow)
        ids = {step: self._id() for step in needs if not step.follow_up}
        publishes = declared(flow).options.atomic and not atomic and any(any(s.writers()) for s in ids)
        lines: list[str] = []
        for step in needs:
            if isinstance(step, TaskStep) and (step.confirm or step.follow_up):
                self._closing.append((path + step.name, step))
            if step in ids:
                lines.extend(self._node(step, ids[step], path, atomic=atomic or publishes))
        lines.extend(f"{ids[before]} --> {ids[step]}" for step in ids for before in needs[step])
        ends = [ids[step] for step in ids if not any(step in needs[other] for other in ids)]
        if not publishes:
            return lines, ends
        node = self._id()
        return [*lines, f"{node}[({_label('publish as one commit')})]", *(f"{e} --> {node}" for e in ends)], [
            node
        ]

    def _node(self, step: Step, node: str, path: str, *, atomic: bool) -> Iterator[str]:
        match step:
            case ChildStep():
                yield f"subgraph {node}[{_label(step.name)}]"
                lines, _ = self._steps(step.workflow, f"{path}{step.name}.", atomic=atomic)
                yield from (f"    {line}" for line in lines)
                yield "end"
            case SignalStep():
                yield f"{node}{{{{{_label(f'signal {step.name}')}}}}}"
            case SleepStep():
                yield f"{node}([{_label(f'{step.name}: {step.seconds} s')}])"
            case TaskStep(compensate=compensate):
                yield f"{node}[{_label(step.name + ' (optional)' * step.optional, step.task.name)}]"
                if compensate:
                    undoer = compensate.name if isinstance(compensate, TaskDefinition) else "undo"
                    yield f"{node} -. compensate .-> {self._id()}[/{_label(undoer)}/]"

    def _id(self) -> str:
        self._count += 1
        return f"n{self._count}"


def _label(*lines: str) -> str:
    escaped = (re.sub(r"[^\w .:()-]", lambda found: f"#{ord(found[0])};", line) for line in lines)
    return f'"{"<br>".join(escaped)}"'
