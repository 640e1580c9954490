"""What a workflow says about its runs as a whole: how they start, take turns, publish and roll back."""

from __future__ import annotations

import zoneinfo
from typing import Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from perago_runtime.authoring.declaring.inputs import repository_path
from perago_runtime.authoring.declaring.options import Options, did_you_mean
from perago_runtime.errors import TaskDefinitionError

RollbackPolicy: TypeAlias = Literal[
    "strict_sequential", "grouped_parallel", "retry_with_backoff", "circuit_breaker", "best_effort_parallel"
]


class WorkflowOptions(Options):
    atomic: bool = Field(strict=True)
    on_advance: Literal["fail", "rebase"] | None
    rollback_policy: RollbackPolicy
    max_parallel: int | None = Field(ge=1, strict=True)
    timeout: int | None
    schedule: str | None
    timezone: str
    watch: tuple[str, ...]
    max_runs: int | None = Field(ge=1, strict=True)

    @property
    def rebases(self) -> bool:
        return self.on_advance == "rebase" or bool(self.watch)

    @property
    def turns(self) -> int | None:
        """How many runs may be going on one branch."""
        return 1 if self.watch else self.max_runs

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        # Some systems list files that are no zones, and that Conductor would refuse.
        if name != "UTC" and name not in (known := zoneinfo.available_timezones() - {"Factory", "localtime"}):
            raise ValueError(f"timezone={name!r} is not a time zone.{did_you_mean(name, known) or _A_ZONE}")
        return name

    @model_validator(mode="after")
    def _can_be_watched(self) -> Self:
        if self.watch and self.on_advance == "fail":
            raise ValueError(
                'a watched branch moves during runs, so on_advance="fail" would fail them. Leave it out.'
            )
        if self.watch and (self.max_runs or 1) > 1:
            raise ValueError("the runs of a watched workflow never overlap. Leave out max_runs.")
        return self


WorkflowOptions.__name__ = "Workflow"  # Errors begin with this, and it is what the author wrote.
_A_ZONE = ' Write it as "Europe/Paris".'


def watched(paths: object) -> tuple[str, ...]:
    given = [] if paths is None else paths if isinstance(paths, list | tuple) else [paths]
    found = tuple(repository_path(path, "watch") for path in given)
    if paths is not None and (not found or any(set(path) & set("*{") for path in found)):
        raise TaskDefinitionError(
            f'watch={paths!r} must name folders or files, such as "raw", with no patterns.'
        )
    return found
