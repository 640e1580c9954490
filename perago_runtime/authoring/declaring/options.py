"""The base of the option objects that authors pass to `task`."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict, ValidationError

from perago_runtime.errors import TaskDefinitionError


class Options(BaseModel):
    """A frozen model that refuses unknown fields, and reports mistakes as `TaskDefinitionError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    if not TYPE_CHECKING:  # Type checkers keep the signature that they derive from the fields.

        def __init__(self, /, **fields: Any) -> None:
            try:
                super().__init__(**fields)
            except ValidationError as error:
                raise TaskDefinitionError(_explain(type(self), error)) from None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest choice; empty if none is near."""
    nearest = difflib.get_close_matches(word, sorted(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _explain(model: type[Options], error: ValidationError) -> str:
    problems = []
    for problem in error.errors():
        field = ".".join(map(str, problem["loc"]))
        match problem["type"]:
            case "default_factory_not_called":
                pass  # Follows from another problem in the list.
            case "extra_forbidden":
                problems.append(f"there is no field {field!r}.{did_you_mean(field, model.model_fields)}")
            case "value_error":
                problems.append(str(problem["ctx"]["error"]))
            case _:
                problems.append(f"{field}={problem['input']!r}: {problem['msg']}.")
    return f"{model.__name__}: {' '.join(problems)}"
