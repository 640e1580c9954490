"""What is legal in a workflow, but probably not meant."""

from __future__ import annotations

from collections.abc import Iterator

from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.steps import TaskStep
from perago_runtime.authoring.declaring.timing import never_fires
from perago_runtime.authoring.declaring.workflow import ChildStep, Workflow, declared


def workflow_warnings(flow: Workflow) -> list[str]:
    return [f"{flow.name}: {message}" for message in _doubts(flow)]


def _takes(step: TaskStep, params: ParamsCodec) -> bool:
    return params.type is not None and step.task.params.type is params.type


def _doubts(flow: Workflow) -> Iterator[str]:
    about = declared(flow)
    if about.options.atomic and not any(any(step.writers()) for step in about.steps if not step.follow_up):
        yield "no step writes files, so atomic=True has nothing to publish. Remove that."
    if about.options.schedule and never_fires(about.options.schedule):
        yield f"schedule={about.options.schedule!r} never fires: none of its months has such a day."
    for step in about.steps:
        if isinstance(step, TaskStep) and step.params is None and _takes(step, about.params):
            yield (
                f"step {step.name!r} gets its default params, not the run's. "
                "Add params=flow.params, or params={}."
            )
        if not isinstance(step, ChildStep):
            continue
        child = declared(step.workflow).options
        if child.timeout:
            yield f"the timeout of {step.workflow.name} does not apply in step {step.name!r}. Set one here."
        if child.rollback_policy not in ("strict_sequential", about.options.rollback_policy):
            yield (
                f"step {step.name!r} is rolled back by this workflow's policy, and not by its own, "
                f"{child.rollback_policy}. Give both the same."
            )
