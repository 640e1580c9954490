"""What a worker knows of authors' code, which it never imports: plain data that a task process gives it.

A *question* is a function of ours that takes the loaded code and JSON arguments, and whose answer
pydantic can carry as JSON. It is called where the code is.
"""

from __future__ import annotations

import functools
import hashlib
import secrets
import typing
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from pydantic import TypeAdapter

from perago_runtime.authoring.declaring.guardrails import check_guardrails, lasting_name
from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.workflow import declared
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.authoring.loading.sources import code_digest, code_files, extra_code
from perago_runtime.authoring.places.filling import Filled, check_apart, digest
from perago_runtime.errors import TaskInputError
from perago_runtime.ports.outline import TaskOutline

P = ParamSpec("P")
T = TypeVar("T")


class Ask(Protocol):
    async def __call__(
        self, question: Callable[Concatenate[Loaded, P], T], /, *args: P.args, **options: P.kwargs
    ) -> T: ...


@dataclass(frozen=True)
class WorkflowOutline:
    name: str
    uses_store: bool


@dataclass(frozen=True)
class Outline:
    tasks: list[TaskOutline]
    workflows: list[WorkflowOutline]


def outline_of(loaded: Loaded) -> Outline:
    return Outline(
        [_task(task) for task in loaded.tasks],
        [WorkflowOutline(flow.name, declared(flow).uses_store) for flow in loaded.workflows],
    )


def files_of(loaded: Loaded) -> dict[str, str]:
    """The digests of the tasks' source files, those that they have yet to import included."""
    found = (code_files(task.fn, task.declarer) | extra_code(task.fn, task.code) for task in loaded.tasks)
    return {file: digest for files in found for file, digest in files.items()}


def declarations_of(loaded: Loaded) -> dict[str, str]:
    """By task, what the worker acts on. Equal source can give other ones, if it reads a file or a clock."""

    def words(spec: WorkspaceSpec | None) -> str:
        fields = spec.model_dump(exclude={"pre", "post"}).values() if spec else ()
        return repr([sorted(field) if isinstance(field, list | tuple) else field for field in fields])

    return {
        task.name: f"{words(task.workspace)} {task.signature.inputs} {task.version}" for task in loaded.tasks
    }


def fill_task(
    loaded: Loaded, name: str, params: dict[str, Any] | None, location: str | None = None
) -> Filled:
    """Also checks the params."""
    templates = _named(loaded, name).templates
    filled = templates.fill(params, templates.fields())
    if templates.derived:
        check_apart([filled.places], [{}], derived=True, location=location)
    return filled


def fill_parts(
    loaded: Loaded, name: str, common: dict[str, Any], parts: list[dict[str, Any]], matched: bool
) -> list[Filled | str]:
    """For each part, its places or else the reason why its params do not fit."""
    templates, found = _named(loaded, name).templates, list[Filled | str]()
    fields = templates.fields(mapped=True)
    for part in parts:
        try:
            found.append(templates.fill(common | part, fields, part if matched else None))
        except TaskInputError as error:
            found.append(error.describe())
    return found


def check_output(loaded: Loaded, name: str, folder: str) -> None:
    if spec := _named(loaded, name).workspace:
        check_guardrails(Path(folder), spec.post, "post")


def fill_workflow_params(loaded: Loaded, name: str, params: Any) -> Any:
    """Checked, and with their defaults. They stay as they are for a workflow that this code lacks."""
    family = (member for flow in loaded.workflows for member in declared(flow).family)
    codec = next((declared(member).params for member in family if member.name == name), None)
    return codec.encode(codec.decode(params)) if codec else params


@functools.cache
def answers_of(question: Callable[..., Any]) -> TypeAdapter[Any]:
    return TypeAdapter(typing.get_type_hints(question)["return"])


def _named(loaded: Loaded, name: str) -> TaskDefinition:
    return next(task for task in loaded.tasks if task.name == name)


def _task(task: TaskDefinition) -> TaskOutline:
    spec = task.workspace
    code = (
        hashlib.sha256(task.version.encode()).hexdigest()
        if task.version
        else code_digest(task.fn, task.code, task.declarer)
    )
    # Two functions of one module may own the same files. One that has no file is never the same code twice.
    identity = [
        code or secrets.token_hex(),
        task.version or [task.fn.__qualname__, task.captured],
        bool(spec and spec.keep_empty),
        *map(lasting_name, spec.post if spec else ()),
    ]
    return TaskOutline(
        task.name,
        spec and spec.model_copy(update={"pre": (), "post": ()}),
        task.controls,
        task.metrics,
        task.fresh_process,
        bool(spec and spec.post),
        code,
        task.templates.places,
        task.templates.fields(),
        digest(identity),
    )
