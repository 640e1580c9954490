"""Read a function's signature: which parameter gets what."""

from __future__ import annotations

import inspect
import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from perago_runtime.authoring.context import TaskContext
from perago_runtime.authoring.declaring.inputs import Input
from perago_runtime.authoring.metrics import MetricRecorder
from perago_runtime.authoring.places.templates import Reading
from perago_runtime.errors import TaskDefinitionError

Role = Literal["path", "params", "context", "metrics"] | Reading

_MISSING: Any = inspect.Parameter.empty


@dataclass(frozen=True)
class Signature:
    """How to call a task's function.

    Attributes:
        positional: What to pass by position, in order.
        keywords: The keyword-only parameters, with what to pass to each.
        params_type: The annotation of the params, or None.
        result_type: The return annotation, or None. `-> None` is `NoneType`.
    """

    positional: tuple[Role, ...]
    keywords: tuple[tuple[str, Role], ...]
    params_type: Any
    result_type: Any

    @property
    def inputs(self) -> tuple[Reading, ...]:
        roles = (*self.positional, *(role for _, role in self.keywords))
        return tuple(role for role in roles if isinstance(role, Reading))

    def takes(self, role: Role) -> bool:
        """Whether the function has a parameter for `role`."""
        return role in self.positional or any(role == taken for _, taken in self.keywords)


def read_signature(fn: Callable[..., Any], scope: Mapping[str, Any]) -> Signature:
    """The signature of `fn`. `scope` holds local names that its annotations may use."""
    if inspect.isgeneratorfunction(fn) or inspect.isasyncgenfunction(fn):
        raise _wrong(fn, "it is a generator, and a task returns one result")
    signature = inspect.signature(fn)
    parameters = signature.parameters.values()
    if not parameters:
        raise _wrong(fn, "it takes neither a folder nor params")
    if any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters):
        raise _wrong(fn, "it takes *args or **kwargs")
    if wrong := [each.name for each in parameters if isinstance(each.default, Input)]:
        raise TaskDefinitionError(f"an input is no default. Write `{wrong[0]}: Annotated[Path, Input(...)]`.")
    hints = {each.name: _resolve(each.annotation, fn, scope) for each in parameters}
    roles = _assign_roles(fn, hints)
    params_type = next((hints[name] for name, role in roles.items() if role == "params"), _MISSING)
    result_type = _resolve(signature.return_annotation, fn, scope)
    return Signature(
        positional=tuple(roles[each.name] for each in parameters if each.kind != each.KEYWORD_ONLY),
        keywords=tuple(
            (each.name, roles[each.name]) for each in parameters if each.kind == each.KEYWORD_ONLY
        ),
        params_type=None if params_type is _MISSING else params_type,
        result_type=None if result_type is _MISSING else result_type,
    )


def _assign_roles(fn: Callable[..., Any], hints: dict[str, Any]) -> dict[str, Role]:
    roles: dict[str, Role] = {}
    for name, hint in hints.items():
        if declared := _input_in(hint):
            roles[name] = _reading(name, hint, declared)
        elif _is(hint, TaskContext):
            roles[name] = "context"
        elif _is(hint, MetricRecorder):
            roles[name] = "metrics"
    match [name for name in hints if name not in roles]:
        case []:
            pass
        case [only] if hints[only] is _MISSING:
            raise _wrong(fn, f"{only!r} has no annotation, so it could be the folder or the params")
        case [only]:
            roles[only] = "path" if _is(hints[only], Path) else "params"
        case [_, second] if _is(hints[second], Path):
            raise _wrong(fn, f"{second!r} is a Path, but a task has one folder, and it comes first")
        case [first, _] if hints[first] is not _MISSING and not _is(hints[first], Path):
            raise _wrong(fn, f"the first of two parameters is the folder, but {first!r} is not a Path")
        case [first, second]:
            roles[first], roles[second] = "path", "params"
        case [_, _, third, *_]:
            raise _wrong(fn, f"nothing can be supplied for {third!r}. Make it a field of the params")
    return roles


def _input_in(hint: Any) -> Input | None:
    if hint is Input:
        raise TaskDefinitionError('an input is written as `raw: Annotated[Path, Input("raw")]`.')
    if typing.get_origin(hint) not in (typing.Annotated, typing.Union, types.UnionType):
        return hint if isinstance(hint, Input) else None
    return next(filter(None, map(_input_in, typing.get_args(hint))), None)


def _reading(name: str, hint: Any, declared: Input) -> Reading:
    if _is(hint, Path) == _is(hint, str):
        raise TaskDefinitionError(
            f"the input {name!r} must be Annotated[Path, Input(...)], or Annotated[str, Input(...)] for its "
            "address. Either may allow None."
        )
    return Reading(name, **vars(declared), as_address=_is(hint, str), optional=_is(hint, types.NoneType))


def _is(hint: Any, wanted: type) -> bool:
    """Whether `hint` is `wanted`, perhaps annotated or in a union, as in `TaskContext | None`."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Annotated:
        return _is(arguments[0], wanted)
    if origin in (typing.Union, types.UnionType):
        return any(_is(argument, wanted) for argument in arguments)
    return hint is wanted


def _resolve(annotation: Any, fn: Callable[..., Any], scope: Mapping[str, Any]) -> Any:
    if annotation is _MISSING:
        return annotation
    holder = types.SimpleNamespace(__annotations__={"hint": annotation})
    module_names = getattr(inspect.unwrap(fn), "__globals__", {})
    try:
        return typing.get_type_hints(holder, module_names, dict(scope), include_extras=True)["hint"]
    except (NameError, AttributeError, SyntaxError, TypeError) as error:
        raise TaskDefinitionError(
            f"the annotation {annotation!r} cannot be read ({error}). "
            "Define or import it above the function, and not under TYPE_CHECKING."
        ) from None


def _wrong(fn: Callable[..., Any], problem: str) -> TaskDefinitionError:
    name = fn.__name__ if fn.__name__.isidentifier() else "run"
    return TaskDefinitionError(
        f"{problem}. Write one of:\n"
        f"    def {name}(path: Path, params: Params) -> Result\n"
        f"    def {name}(params: Params) -> Result\n"
        f"    def {name}(path: Path) -> Result\n"
        "Any of them may add parameters annotated TaskContext, MetricRecorder or Annotated[Path, Input(...)]."
    )
