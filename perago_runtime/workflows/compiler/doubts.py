"""What is legal in a workflow, but probably not meant."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.steps import MapStep, SignalStep, TaskStep, writes
from perago_runtime.authoring.declaring.timing import never_fires
from perago_runtime.authoring.declaring.workflow import ChildStep, Workflow, declared
from perago_runtime.authoring.places.templates import Places
from perago_runtime.workflows.compiler.footprints import feeds, own_fields
from perago_runtime.workflows.compiler.graph import dependencies, waits_for


def workflow_warnings(flow: Workflow) -> list[str]:
    return [f"{flow.name}: {message}" for message in _doubts(flow)]


def _takes(step: TaskStep, params: ParamsCodec) -> bool:
    return params.type is not None and step.task.params.type is params.type


def _stale_reads(flow: Workflow) -> Iterator[str]:
    needs = dependencies(flow)
    for writer, reader in permutations(needs, 2):
        if not reader.follow_up and (found := feeds(writer, reader)) and not waits_for(needs, reader, writer):
            yield (
                f"step {found[1].name!r} reads what the later step {found[0].name!r} writes, so it gets the "
                "files of the run before. Declare the writer first."
            )


def _dead_ends(flow: Workflow) -> Iterator[str]:
    needs = dependencies(flow)
    for pivot, step in permutations(needs, 2):
        is_late = isinstance(pivot, TaskStep) and pivot.pivot and waits_for(needs, step, pivot)
        if is_late and isinstance(step, SignalStep) and step.timeout:
            yield (
                f"if the signal {step.name!r} times out after the pivot {pivot.name!r}, the run can neither "
                "go on nor roll back. Wait for it before the pivot, or with no timeout."
            )


def _shared_files(step: MapStep) -> Iterator[str]:
    owned = Places(step.task.templates.places.area).fields()
    if writes(step.task) and (unused := [name for name in own_fields(step) or () if name not in owned]):
        yield (
            f"what a part of {step.name!r} owns does not name {{{unused[0]}}}, so a run fails if two parts "
            "differ only in that. Put it in the prefix, or in `include`."
        )


def _doubts(flow: Workflow) -> Iterator[str]:
    about = declared(flow)
    if about.options.atomic and not any(step.writers() for step in about.steps if not step.follow_up):
        yield "no step writes files, so atomic=True has nothing to publish. Remove that."
    if about.options.schedule and never_fires(about.options.schedule):
        yield f"schedule={about.options.schedule!r} never fires: none of its months has such a day."
    yield from _stale_reads(flow)
    yield from _dead_ends(flow)
    for step in about.steps:
        if isinstance(step, MapStep):
            yield from _shared_files(step)
        elif isinstance(step, TaskStep) and step.params is None and _takes(step, about.params):
            yield (
                f"step {step.name!r} gets its default params, not the run's. "
                "Add params=flow.params, or params={}."
            )
        if not isinstance(step, ChildStep):
            continue
        child = declared(step.workflow).options
        ignored = {"watch": child.watch, "max_runs": child.max_runs, "on_end": declared(step.workflow).on_end}
        for option in (name for name, value in ignored.items() if value):
            yield f"the {option} of {step.workflow.name} does not apply in step {step.name!r}. Set it here."
        if step.follow_up:
            continue
        if child.timeout:
            yield f"the timeout of {step.workflow.name} does not apply in step {step.name!r}. Set one here."
        if child.rollback_policy not in ("strict_sequential", about.options.rollback_policy):
            yield (
                f"step {step.name!r} is rolled back by this workflow's policy, and not by its own, "
                f"{child.rollback_policy}. Give both the same."
            )
