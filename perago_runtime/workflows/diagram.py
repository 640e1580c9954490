"""A workflow as a Mermaid flowchart."""

from __future__ import annotations

import re
from collections.abc import Iterator

from perago_runtime.authoring.declaring.references import parts
from perago_runtime.authoring.declaring.steps import MapStep, SignalStep, SleepStep, Step, TaskStep
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.workflow import ChildStep, Workflow, declared
from perago_runtime.authoring.places.area import Area
from perago_runtime.authoring.places.templates import ANY, Pattern, widest
from perago_runtime.workflows.compiler.footprints import footprints
from perago_runtime.workflows.compiler.graph import dependencies

LISTED = "object in a list"


def mermaid(flow: Workflow) -> str:
    """Solid arrows are the way forward. Dotted ones lead to compensations and follow-ups.

    Thick ones lead to and from folders.
    """
    return "\n".join(["flowchart TD", *(f"    {line}" for line in _Chart().outermost(flow))])


class _Chart:
    def __init__(self) -> None:
        self._count = 0
        self._closing: list[tuple[str, Step]] = []

    def outermost(self, flow: Workflow) -> Iterator[str]:
        lines, ends = self._steps(flow, "", atomic=False)
        yield from lines
        for name, step in self._closing:
            if isinstance(step, TaskStep) and step.confirm:
                yield (node := self._id()) + f"[{_label(f'confirm {name}', step.confirm.name)}]"
                yield from (f"{end} --> {node}" for end in ends)
                ends = [node]
        for name, step in self._closing:
            if step.follow_up:
                what = step.workflow.name if isinstance(step, ChildStep) else next(step.tasks()).name
                yield (node := self._id()) + f"({_label(name, *_heading(step)[1:], what)})"
                yield from (f"{end} -. follow-up .-> {node}" for end in ends)
        if on_end := declared(flow).on_end:
            yield f"{self._id()}({_label('when the run ends', on_end.name)})"

    def _steps(self, flow: Workflow, path: str, *, atomic: bool) -> tuple[list[str], list[str]]:
        """The lines, and the nodes that nothing follows."""
        needs = dependencies(flow)
        ids = {step: self._id() for step in needs if not step.follow_up}
        publishes = declared(flow).options.atomic and not atomic and any(s.writers() for s in ids)
        lines: list[str] = []
        for step in needs:
            if step.follow_up or (isinstance(step, TaskStep) and step.confirm):
                self._closing.append((path + step.name, step))
            if step in ids:
                lines.extend(self._node(step, ids[step], path, atomic=atomic or publishes))
        lines.extend(f"{ids[before]} --> {ids[step]}" for step in ids for before in needs[step])
        lines.extend(self._folders(ids))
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
                yield f"subgraph {node}[{_label(*_heading(step))}]"
                lines, _ = self._steps(step.workflow, f"{path}{step.name}.", atomic=atomic)
                yield from (f"    {line}" for line in lines)
                yield "end"
            case SignalStep():
                yield f"{node}{{{{{_label('signal ' + ' or '.join(step.any_of or [step.name]))}}}}}"
            case SleepStep():
                yield f"{node}([{_label(f'{step.name}: {step.seconds} s')}])"
            case TaskStep(compensate=compensate):
                words = [*_heading(step), step.task.name]
                if isinstance(step, MapStep):
                    yield f"{node}[[{_label(*words, f'for each {step.pattern or step.field or LISTED}')}]]"
                else:
                    yield f"{node}[{_label(*words)}]"
                if compensate:
                    undoer = compensate.name if isinstance(compensate, TaskDefinition) else "undo"
                    yield f"{node} -. compensate .-> {self._id()}[/{_label(undoer)}/]"

    def _folders(self, ids: dict[Step, str]) -> Iterator[str]:
        """What steps read and write, where any of them uses what data pipelines add."""
        steps = [step for step in ids if isinstance(step, TaskStep)]
        if not any(step.is_for_pipelines for step in steps):
            return
        owned: list[tuple[Area, str]] = []
        for step in steps:
            if (area := footprints(step)[0].may_own) is not None:
                owned.append((area, node := self._id()))
                yield f"{node}[({_label(str(step.task.templates.places.area))})]"
                yield f"{ids[step]} ==> {node}"
        sources: dict[str, str] = {}
        for step in steps:
            for name, read in _read_by(step):
                nodes = [node for area, node in owned if read and area.meets(read)]
                if not nodes and name not in sources:
                    yield f"{sources.setdefault(name, self._id())}[({_label(name)})]"
                yield from (f"{node} ==> {ids[step]}" for node in nodes or [sources[name]])

    def _id(self) -> str:
        self._count += 1
        return f"n{self._count}"


def _heading(step: Step) -> list[str]:
    lines = [step.name + " (optional)" * step.optional + " (pivot)" * getattr(step, "pivot", False)]
    if (when := step.when) is None:
        return lines
    label = parts(when.reference)[2]
    if when.value is True:
        return [*lines, f"{'if' if when.holds else 'unless'} {label}"]
    return [*lines, f"if {label} is {'' if when.holds else 'not '}{when.value}"]


def _read_by(step: TaskStep) -> Iterator[tuple[str, Area | None]]:
    """Each as it is written, and where it may be on the run's own branch."""
    places = step.task.templates.places
    for each, loose in zip(
        places.inputs, places.filled(dict.fromkeys(places.fields(), ANY)).inputs, strict=True
    ):
        yield str(each), None if each.pin else widest(loose.area)
    if isinstance(step, MapStep) and step.pattern and step.pattern.strip("/") not in map(str, places.inputs):
        yield step.pattern, Pattern(step.pattern).area


def _label(*lines: str) -> str:
    escaped = (re.sub(r"[^\w .:()/-]", lambda found: f"#{ord(found[0])};", line) for line in lines)
    return f'"{"<br>".join(escaped)}"'
