"""What a definition says about itself, under `metadata.perago`.

A run carries a copy of its definition, so with this anybody can tell how the run stands, and roll it
back, without the Python that declared it. `docs/reference/formats.md` defines the format.
"""

from __future__ import annotations

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from perago_runtime.errors import PeragoError
from perago_runtime.ports.orchestrator import Json

KEY = "perago"
FORMAT = 1

PLAN = "perago_plan"
"""The reference of a rollback's first task."""
ENDED = "perago_ended"
"""That of the task that waits for a run's end, for its `on_end`."""
OPEN = "perago_open_workflow"
"""The reference of a run's first task, where it has need of one."""


def helper(purpose: str, reference: str) -> str:
    """The reference of something that the compiler adds for a step."""
    return f"perago_{purpose}_{reference}"


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Companion(_Part):
    """Another definition that a run may start."""

    name: str
    version: int


Need = tuple[tuple[str | int, ...], str | None]
"""The way to a field, and its JSON type where just one will do."""


class StepEntry(_Part):
    name: str
    """Within a child workflow, `child.step`."""
    kind: Literal["task", "workflow", "signal", "sleep", "follow_up"]
    reference: str
    """Its task in the run, and also its compensation's in the rollback. For a child, its publication."""
    compensate: Literal["task", "undo"] | None = None
    takes_none: bool = False
    """Whether the compensating task can do without a result."""
    compensates_in_folder: bool = False
    confirm: str | None = None
    optional: bool = False
    writes: bool = False
    map: bool = False
    private: int | None = None
    """Which of the manifest's private branches it works on."""
    needs: tuple[Need, ...] = ()
    """For a signal: the fields of its data that later steps require."""
    follow_up: Companion | None = None
    any_of: tuple[str, ...] = ()
    """For a signal step that takes the first of several."""
    pivot: bool = False
    on_end: bool = False
    skipped_by: tuple[str, ...] = ()
    """A step that has not begun is skipped once one of these tasks has completed, other than with `ok`."""
    settled_by: str | None = None
    """For an optional child, the task that gives its outcome."""

    def is_within(self, child: str) -> bool:
        return f"{self.name}.".startswith(f"{child}.")


class PrivateEntry(_Part):
    """An atomic workflow's branch: the tasks that make it, and that put its work on the target."""

    open: str
    publish: str


class Manifest(_Part):
    kind: Literal["workflow", "task", "rollback", "follow_up"]
    steps: tuple[StepEntry, ...] = ()
    private: tuple[PrivateEntry, ...] = ()
    publication: str | None = None
    """The task that publishes the whole run, if that is atomic."""
    closing: tuple[str, ...] = ()
    """The tasks after that. Once one of them is scheduled, nothing is compensated."""
    rollback: Companion | None = None
    max_runs: int | None = None
    digest: str | None = None
    """Of the definition, to tell whether the registered one is the same."""

    @property
    def on_end(self) -> StepEntry | None:
        return next((step for step in self.steps if step.on_end), None)

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT} | self.model_dump(mode="json", exclude_defaults=True)


def steps_of(definition: Json) -> tuple[StepEntry, ...]:
    return manifest.steps if (manifest := read_manifest(definition)) else ()


def read_manifest(definition: Json) -> Manifest | None:
    """None for a workflow that somebody else wrote."""
    given = (definition.get("metadata") or {}).get(KEY)
    if not isinstance(given, dict):
        return None
    problem = f"format {given.get('format')!r}, and this release reads format {FORMAT}"
    if given.get("format") == FORMAT:
        try:
            return Manifest.model_validate(given)
        except ValidationError:
            problem = "a damaged manifest"
    raise PeragoError(
        f"The workflow {definition.get('name')} has {problem}. Upgrade perago-runtime.", code="unknown_format"
    )
