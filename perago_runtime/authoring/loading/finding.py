"""Find the tasks and workflows that TARGETs name."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata
from types import ModuleType
from typing import TypeVar

from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.authoring.declaring.task import TaskDefinition, definition_of, is_task, task
from perago_runtime.authoring.declaring.workflow import Workflow, declared
from perago_runtime.authoring.loading.targets import from_here, import_place, split_target
from perago_runtime.errors import TaskDefinitionError, UsageError

ENTRY_POINT_GROUP = "perago.tasks"

D = TypeVar("D", TaskDefinition, Workflow)


@dataclass(frozen=True)
class Loaded:
    """What some targets hold, in the order found, each thing once."""

    tasks: tuple[TaskDefinition, ...]
    """Those that the workflows use included."""
    workflows: tuple[Workflow, ...] = ()


@dataclass(frozen=True)
class _Found:
    """A declaration, the variable that holds it, and whether its module made it or only imported it."""

    definition: TaskDefinition | Workflow
    variable: str
    is_own: bool


def load(targets: Sequence[str]) -> Loaded:
    """Import the targets, or without any, those that installed packages list as entry points."""
    found = [each for target in from_here(targets or _installed_targets()) for each in _find(target)]
    return gather(each.definition for each in found)


def gather(definitions: Iterable[TaskDefinition | Workflow]) -> Loaded:
    """These, and the tasks that the workflows among them use."""
    given = list(definitions)
    workflows = _distinct_workflows(each for each in given if isinstance(each, Workflow))
    tasks = [each for each in given if isinstance(each, TaskDefinition)]
    used = [each for flow in workflows for each in declared(flow).tasks]
    return Loaded(_distinct(tasks + used), workflows)


def load_one(target: str) -> TaskDefinition | Workflow:
    """What a target means. A module's own go before its imports, and a workflow before all that it uses."""
    found = _find(target)
    own = [each for each in found if each.is_own]
    loaded = gather(each.definition for each in own or found)
    children = [child for flow in loaded.workflows for child in declared(flow).family[1:]]
    if outermost := [flow for flow in loaded.workflows if flow not in children]:
        return _only(outermost, target, "workflows")
    return _only(loaded.tasks, target, "tasks")


def _only(definitions: Sequence[D], target: str, kind: str) -> D:
    if len(definitions) != 1:
        place, _ = split_target(target)
        choices = ", ".join(f"{place}:{definition.name}" for definition in definitions)
        raise UsageError(f"{target} holds {len(definitions)} {kind}. Choose one: {choices}")
    return definitions[0]


def _installed_targets() -> list[str]:
    targets = sorted(
        f"{entry.module}:{entry.attr}" if entry.attr else entry.module
        for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)
    )
    if not targets:
        raise UsageError(
            f"No target was given, and no installed package has a {ENTRY_POINT_GROUP!r} entry point. "
            "Name a file, folder or module that holds tasks.",
            code="unknown_target",
        )
    return targets


def _find(target: str) -> list[_Found]:
    place, name = split_target(target)
    modules = import_place(place)
    found = [each for module in modules for each in _declared_in(module)]
    if name is not None:
        return _select(name, place, modules, found)
    if not found:
        raise UsageError(
            f"{place} holds no tasks. Decorate a function with @task, or name one: {place}:FUNCTION",
            code="unknown_target",
        )
    return found


def _declared_in(module: ModuleType) -> Iterator[_Found]:
    for variable, value in list(vars(module).items()):
        if is_task(value) or (variable == "task" and _is_own_function(value, module)):
            yield _Found(definition_of(value), variable, value.__module__ == module.__name__)
        elif issubclass(type(value), Workflow):  # Not isinstance, which would run a proxy's hooks.
            yield _Found(value, variable, declared(value).module == module.__name__)


def _select(name: str, place: str, modules: list[ModuleType], found: list[_Found]) -> list[_Found]:
    """Those called `name`: by task name, else by function name, else an undecorated function."""
    chosen = (
        [each for each in found if each.definition.name == name]
        or [each for each in found if name in (each.variable, _function_name(each.definition))]
        or [
            _Found(definition_of(value), name, _is_own_function(value, module))
            for module in modules
            if inspect.isfunction(value := vars(module).get(name)) and value is not task
        ]
    )
    if chosen:
        return chosen
    tasks = sorted({each.definition.name for each in found})
    functions = [
        key for each in modules for key, value in vars(each).items() if _is_own_function(value, each)
    ]
    hint = did_you_mean(name, [*tasks, *functions]) or (f" It has: {', '.join(tasks)}" if tasks else "")
    raise UsageError(f"{place} has no task or function {name!r}.{hint}", code="unknown_target")


def _function_name(definition: TaskDefinition | Workflow) -> str | None:
    return definition.fn.__name__ if isinstance(definition, TaskDefinition) else None


def _is_own_function(value: object, module: ModuleType) -> bool:
    return inspect.isfunction(value) and value.__module__ == module.__name__


def _distinct_workflows(workflows: Iterable[Workflow]) -> tuple[Workflow, ...]:
    given, by_name = list(workflows), dict[str, Workflow]()
    for flow in (member for each in given for member in declared(each).family):
        first = by_name.setdefault(flow.name, flow)
        one, other = declared(first), declared(flow)
        # As with tasks, a file may have been imported under two names.
        if first is not flow and (one.source != other.source or one.module == other.module):
            raise TaskDefinitionError(
                f"Two workflows are named {flow.name!r}: {one.source} and {other.source}. Rename one of them."
            )
    return tuple({flow.name: by_name[flow.name] for flow in given}.values())


def _distinct(definitions: Iterable[TaskDefinition]) -> tuple[TaskDefinition, ...]:
    by_name: dict[str, TaskDefinition] = {}
    for definition in definitions:
        first = by_name.setdefault(definition.name, definition)
        if not _is_same(first, definition):
            raise TaskDefinitionError(
                f"Two tasks are named {definition.name!r}: {_source(first)} and {_source(definition)}. "
                "Give one of them another with @task(name=...)."
            )
    return tuple(by_name.values())


def _is_same(one: TaskDefinition, other: TaskDefinition) -> bool:
    """One function, or its twin in a file that was imported under two names."""
    return one.fn is other.fn or (_source(one) == _source(other) and one.fn.__module__ != other.fn.__module__)


def _source(definition: TaskDefinition) -> str:
    code = inspect.unwrap(definition.fn).__code__
    return f"{code.co_filename}:{code.co_firstlineno}"
