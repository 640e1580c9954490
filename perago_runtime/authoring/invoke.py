"""Run a task's function once, on a folder that is already filled."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from perago_runtime.authoring.awaiting import run_to_end
from perago_runtime.authoring.context import TaskContext
from perago_runtime.authoring.declaring.guardrails import check_guardrails
from perago_runtime.authoring.declaring.signature import Role
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.loading.importing import prefer_siblings_of
from perago_runtime.authoring.metrics import MetricRecorder
from perago_runtime.errors import TaskInputError


def invoke(
    definition: TaskDefinition,
    folder: Path | None,
    raw_params: Mapping[str, Any] | None,
    context: TaskContext,
    metrics: MetricRecorder,
    on_return: Callable[[], object] | None = lambda: None,
    around: AbstractContextManager[object] | None = None,
    inputs: Mapping[str, str | None] | None = None,
) -> dict[str, Any]:
    """Decode the params, call the function between its guardrails, and return the encoded result.

    Whatever the function raises is passed on unchanged. `on_return` comes before the `post` guardrails.
    Without it the folder is not whole yet, and they are left to the caller.
    """
    workspace = definition.workspace if definition.signature.takes("path") else None
    if workspace and folder is None:
        raise TaskInputError(f"{definition.name} works on a folder, but its input names no workspace.")
    prefer_siblings_of(definition.fn)
    params = definition.params.decode(raw_params)
    if workspace and folder:
        check_guardrails(folder, workspace.pre, "pre")
    supplied: dict[Role, object] = {"path": folder, "params": params, "context": context, "metrics": metrics}
    for reading in definition.signature.inputs:
        given = (inputs or {})[reading.name]
        supplied[reading] = given if given is None or reading.as_address else Path(given)
    with around or nullcontext():
        result = _call(definition, supplied)
    if on_return:
        on_return()
        if workspace and folder:
            check_guardrails(folder, workspace.post, "post")
    return definition.result.encode(result)


def _call(definition: TaskDefinition, supplied: Mapping[Role, object]) -> object:
    signature = definition.signature
    result = definition.fn(
        *(supplied[role] for role in signature.positional),
        **{name: supplied[role] for name, role in signature.keywords},
    )
    # Judged by what came back: a plain wrapper may hide an `async def`.
    return run_to_end(result) if inspect.isawaitable(result) else result
