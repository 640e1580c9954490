"""What a workflow makes use of, all its children included."""

from __future__ import annotations

import json
from collections.abc import Iterator

from perago_runtime.authoring.codecs.schemas import adapter_for
from perago_runtime.authoring.declaring.references import RUN, parts, references_in
from perago_runtime.authoring.declaring.steps import MapStep, SignalStep, SleepStep, Step, TaskStep
from perago_runtime.authoring.declaring.workflow import ChildStep, Workflow, blamed, declared
from perago_runtime.errors import TaskDefinitionError

_LISTS = ("results", "keys")


def format_of(flow: Workflow) -> int:
    """1 if workers of the first release can serve all its built-in tasks."""
    about = declared(flow)
    is_new = (
        any(task.is_for_pipelines for task in about.tasks)
        or any(map(_is_new, about.all_steps))
        or bool(about.on_end or about.options.turns)
        or RUN in origins(flow)
    )
    return 2 if is_new else 1


def origins(flow: Workflow) -> set[object]:
    """The steps, the workflows and the run that its references start from."""
    return {origin for _, origin, _ in _uses(flow)}


def last_step(flow: Workflow) -> Step | None:
    """The one whose result is the workflow's."""
    steps = (s for s in reversed(declared(flow).steps) if not s.follow_up and not isinstance(s, SleepStep))
    return next(steps, None)


def wants_results(step: MapStep, flow: Workflow) -> bool:
    """Whether any step takes more of a map's result than its counts."""
    for user, origin, path in _uses(flow):
        while isinstance(origin, ChildStep):
            origin = last_step(origin.workflow)
        if origin is step and (path[0] in _LISTS if path else _names_a_list(user)):
            return True
    return False


def asks_for_undo(step: Step) -> bool:
    if isinstance(step, ChildStep):
        return step.undo or any(map(asks_for_undo, declared(step.workflow).steps))
    return isinstance(step, TaskStep) and step.compensate == "undo"


def check_options(flow: Workflow) -> None:
    """Those that only the whole can tell to be wrong."""
    about = declared(flow)
    with blamed(flow):
        if about.options.watch and not about.takes_folder:
            raise TaskDefinitionError(
                "watch= needs a branch to watch, and no step takes a folder. Give a task a workspace."
            )
        for member in map(declared, about.family):
            if member.options.atomic:
                _refuse_pivots(member.steps, "an atomic workflow, which publishes all or nothing")
        for child in (step for step in about.all_steps if isinstance(step, ChildStep)):
            if child.optional and not child.follow_up:
                _refuse_pivots((child,), f"the optional {child.name!r}, which is rolled back if it fails")
            signals = [each for each in declared(child.workflow).all_steps if isinstance(each, SignalStep)]
            if child.follow_up and signals:
                raise TaskDefinitionError(
                    f"the follow-up {child.name!r} runs apart, so the signal {signals[0].name!r} could not "
                    "reach it. Wait for that before it."
                )


def _refuse_pivots(steps: tuple[Step, ...], where: str) -> None:
    for name, member in (each for step in steps if not step.follow_up for each in step.members()):
        if member.pivot:
            raise TaskDefinitionError(f"{name!r} cannot be a pivot in {where}. Leave out one of the two.")


def _is_new(step: Step) -> bool:
    return (
        step.when is not None
        or isinstance(step, MapStep)
        or (isinstance(step, TaskStep) and step.pivot)
        or (isinstance(step, SignalStep) and bool(step.any_of))
        or (isinstance(step, ChildStep) and (step.optional or step.follow_up))
    )


def _uses(flow: Workflow) -> Iterator[tuple[Step, object, tuple[str | int, ...]]]:
    for step in declared(flow).all_steps:
        for origin, path, _ in map(parts, references_in(step.given)):
            yield step, origin[-1] if isinstance(origin, tuple) else origin, path


def _names_a_list(user: Step) -> bool:
    codec = user.task.params if isinstance(user, TaskStep) else None
    codec = declared(user.workflow).params if isinstance(user, ChildStep) else codec
    schema = json.dumps(adapter_for(codec.type).json_schema() if codec and codec.type else {})
    return any(f'"{name}": {{' in schema for name in _LISTS)
