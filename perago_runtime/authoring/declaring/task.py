"""The `task` decorator, and the definition that it attaches to a function."""

from __future__ import annotations

import inspect
import sys
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import NoneType
from typing import Any, TypeVar, overload

from pydantic import Field

from perago_runtime.authoring.codecs.values import ParamsCodec, ResultCodec
from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.options import Options
from perago_runtime.authoring.declaring.signature import Signature, read_signature
from perago_runtime.authoring.declaring.specs import MetricSpec, WorkspaceSpec
from perago_runtime.authoring.loading.sources import Place, being_imported, extra_code
from perago_runtime.authoring.places.filling import Templates, captured
from perago_runtime.authoring.places.templates import Places, stand_in
from perago_runtime.errors import TaskDefinitionError

F = TypeVar("F", bound=Callable[..., Any])

_ATTRIBUTE = "__perago_task__"


@dataclass(frozen=True)
class TaskDefinition:
    """A function and all that was declared about it.

    `workspace` is None if it needs no commit to start from. One that has only inputs there is read-only.
    """

    name: str
    fn: Callable[..., Any]
    owner_email: str | None
    description: str | None
    workspace: WorkspaceSpec | None
    controls: TaskControls
    metrics: MetricSpec
    strict_params: bool
    params: ParamsCodec
    result: ResultCodec
    signature: Signature
    fresh_process: bool = False
    version: str | None = None
    code: tuple[str, ...] = ()
    captured: str = ""
    """For a derived task, a digest of its closure and its defaults, as they were when it was declared."""
    declarer: Place | None = None
    """The module that was being imported then."""

    @cached_property
    def templates(self) -> Templates:
        area = self.workspace.area if self.workspace and self.signature.takes("path") else None
        derived = bool(self.workspace and self.workspace.derived)
        return Templates(Places(area, self.signature.inputs), self.params, derived)

    @property
    def is_for_pipelines(self) -> bool:
        """Whether it uses anything that the first release's workers would misread."""
        templates = self.templates
        return bool(
            templates.derived or templates.places.inputs or templates.fields() or self.version or self.code
        )


class _Arguments(Options):
    """What was passed to `task`."""

    name: str | None = None
    owner_email: str | None = None
    description: str | None = None
    workspace: WorkspaceSpec | None = None
    controls: TaskControls | None = None
    metrics: MetricSpec | None = None
    strict_params: bool = False
    fresh_process: bool = False
    version: str | None = Field(default=None, min_length=1)
    code: Sequence[str] = ()


_Arguments.__name__ = "@task"  # Errors begin with this, and it is what the author wrote.


@overload
def task(fn: F, /) -> F: ...
@overload
def task(
    *,
    name: str | None = None,
    owner_email: str | None = None,
    description: str | None = None,
    workspace: WorkspaceSpec | None = None,
    controls: TaskControls | None = None,
    metrics: MetricSpec | None = None,
    strict_params: bool = False,
    fresh_process: bool = False,
    version: str | None = None,
    code: Sequence[str] = (),
) -> Callable[[F], F]: ...
def task(fn: F | None = None, /, **options: Any) -> F | Callable[[F], F]:
    """Declare a function as a task. It stays an ordinary function that can be called directly.

    Args:
        fn: The function, when the decorator is used bare.
        **options: All optional. `name` defaults to `<module>.<function>`. `owner_email` and
            `description` go into the TaskDef. `workspace`, `controls` and `metrics` take a
            `WorkspaceSpec`, `TaskControls` and `MetricSpec`. `strict_params` refuses unknown fields.
            `fresh_process` gives each call an unused process, which exits before the folder is read.
            `code` has globs, from the module's folder, of more files that count as the task's code.
            `version` stands for all of its code, so that a derived task runs again only when that changes.

    Raises:
        TaskDefinitionError: The signature or an option cannot work.
    """
    arguments = _Arguments(**options)
    # Postponed annotations may name classes that are local to the caller.
    scope = sys._getframe(1).f_locals

    def declare(fn: F) -> F:
        setattr(fn, _ATTRIBUTE, _define(fn, arguments, scope, being_imported()))
        return fn

    return declare if fn is None else declare(fn)


def is_task(candidate: object) -> bool:
    """Whether `candidate` was decorated. Safe on any object: it runs no attribute hooks."""
    return isinstance(inspect.getattr_static(candidate, _ATTRIBUTE, None), TaskDefinition)


def definition_of(fn: Callable[..., Any] | TaskDefinition) -> TaskDefinition:
    """The definition of a task. An undecorated function gets the defaults."""
    if isinstance(fn, TaskDefinition):
        return fn
    if not is_task(fn):
        return _define(fn, _Arguments(), {})
    definition: TaskDefinition = getattr(fn, _ATTRIBUTE)
    # A decorator above `@task` copies the attribute to its wrapper, and the wrapper is what must run.
    return definition if definition.fn is fn else replace(definition, fn=fn)


def _define(
    fn: Callable[..., Any], arguments: _Arguments, scope: Mapping[str, Any], declarer: Place | None = None
) -> TaskDefinition:
    if isinstance(fn, str):
        raise TaskDefinitionError(f"Pass a task's name by keyword: @task(name={fn!r}).")
    if not callable(fn) or inspect.ismethod(fn) or not inspect.isfunction(inspect.unwrap(fn)):
        raise TaskDefinitionError(f"A task must be a plain function, not {fn!r}.")
    name = _default_name(fn) if arguments.name is None else arguments.name
    try:
        _check_name(name)
        if arguments.owner_email is not None and not arguments.owner_email.strip():
            raise TaskDefinitionError("owner_email is blank. Give an address or leave it out.")
        signature = read_signature(fn, scope)
        returns_nothing = signature.result_type is NoneType
        definition = TaskDefinition(
            name=name,
            fn=fn,
            owner_email=arguments.owner_email,
            description=arguments.description,
            workspace=_workspace(signature, arguments.workspace),
            controls=arguments.controls or TaskControls(),
            metrics=arguments.metrics or MetricSpec(),
            strict_params=arguments.strict_params,
            params=ParamsCodec(
                signature.params_type, strict=arguments.strict_params, empty=not signature.takes("params")
            ),
            result=ResultCodec(None if returns_nothing else signature.result_type, empty=returns_nothing),
            signature=signature,
            fresh_process=arguments.fresh_process,
            version=arguments.version,
            code=tuple(arguments.code),
            captured=captured(fn) if arguments.workspace and arguments.workspace.derived else "",
            declarer=declarer,
        )
        _check_places(definition)
        return definition
    except TaskDefinitionError as error:
        raise TaskDefinitionError(f"Task {name!r}: {error.reason}") from None


def _workspace(signature: Signature, declared: WorkspaceSpec | None) -> WorkspaceSpec | None:
    if signature.takes("path"):
        return declared or WorkspaceSpec()
    if declared is not None:
        raise TaskDefinitionError(
            "it has a workspace but takes no folder. Add `path: Path` as its first parameter, "
            "or remove `workspace=`."
        )
    return WorkspaceSpec(read_only=True) if any(each.on is None for each in signature.inputs) else None


def _check_places(definition: TaskDefinition) -> None:
    templates = definition.templates
    places = templates.places.filled({name: stand_in(name) for name in templates.fields()})
    for declared, each in zip(templates.places.inputs, places.inputs, strict=True):
        if templates.derived and places.area and each.pin is None and places.area.meets(each.area):
            raise TaskDefinitionError(
                f"it is derived, so it would empty {templates.places.area}, and with it some of its input "
                f"{declared}. Write somewhere else, or leave that out of the input with exclude=."
            )
    extra_code(definition.fn, definition.code)


def _default_name(fn: Callable[..., Any]) -> str:
    module = (fn.__module__ or "task").rpartition(".")[2]
    # A script's tasks keep the names that they have when a worker imports it.
    script = inspect.unwrap(fn).__globals__.get("__file__")
    if module in ("__main__", "__mp_main__") and script:
        module = Path(script).stem
    return module if fn.__name__ == "task" else f"{module}.{fn.__name__}"


def _check_name(name: str) -> None:
    if not name.strip() or name != name.strip():
        raise TaskDefinitionError("a name must not be blank, or begin or end with a space.")
    if "/" in name or "\\" in name or name in (".", ".."):
        raise TaskDefinitionError("a name is part of URLs and file names: no slashes, and not '.' or '..'.")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise TaskDefinitionError("a name must not hold control characters or invalid Unicode.")
