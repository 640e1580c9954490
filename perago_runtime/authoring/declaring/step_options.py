"""Checking what was passed to `step` and `map`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.options import Options
from perago_runtime.authoring.declaring.references import Condition, Reference
from perago_runtime.authoring.declaring.steps import writes
from perago_runtime.authoring.declaring.task import TaskDefinition, definition_of
from perago_runtime.authoring.places.templates import Pattern
from perago_runtime.errors import TaskDefinitionError


class MapOptions(Options):
    max_parallel: int | None = Field(ge=1, strict=True)
    on_error: Literal["fail", "skip"]


MapOptions.__name__ = "map"


def is_a_name(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"\w[\w -]*(?<! )", name))


def condition_in(when: object) -> Condition | None:
    if when is None or isinstance(when, Condition):
        return when
    if isinstance(when, Reference):
        return Condition(when)
    raise TaskDefinitionError(
        "when= takes a reference to a bool, such as `check.result.ok`, or a comparison with one, not "
        f"{when!r}. For what is known already, use Python's `if`."
    )


def parts_in(over: object, exclude: tuple[str, ...]) -> dict[str, Any]:
    if isinstance(over, str):
        Pattern(over, exclude)
        return {"pattern": over, "exclude": exclude}
    refuse({"exclude": exclude}, "a map over a list", "patterns")
    field = None
    if isinstance(over, Mapping) and len(over) == 1:
        ((field, over),) = over.items()
    if not isinstance(field, str | None) or not isinstance(over, list | tuple | range | Reference):
        raise TaskDefinitionError(
            'over= takes a pattern such as "raw/{day}/", a list of objects, or {"day": LIST} with one field. '
            "For several fields, list objects."
        )
    return {"field": field, "over": over if isinstance(over, Reference) else list(over)}


def refuse(given: Mapping[str, object], kind: str, instead: str) -> None:
    if used := [name for name, value in given.items() if value]:
        raise TaskDefinitionError(f"{kind} cannot have {used[0]}=. That is for {instead}.")


def compensation_in(compensate: object, task: TaskDefinition) -> TaskDefinition | Literal["undo"] | None:
    if compensate is None:
        return None
    if callable(compensate):
        return definition_of(compensate)
    if compensate != "undo":
        raise TaskDefinitionError(f'compensate= takes a task\'s function or "undo", not {compensate!r}.')
    if not writes(task):
        raise TaskDefinitionError(f'{task.name} publishes nothing, so compensate="undo" has nothing to undo.')
    return "undo"


def laid_over(own: TaskControls, given: object) -> TaskControls:
    if given is None:
        return own
    if not isinstance(given, TaskControls):
        raise TaskDefinitionError(f"controls= takes TaskControls(...), not {given!r}.")
    if given.publish_budget not in (None, own.publish_budget):
        raise TaskDefinitionError("the worker reads publish_budget from the task, so set it in @task.")
    return own.model_copy(update={name: getattr(given, name) for name in given.model_fields_set})
