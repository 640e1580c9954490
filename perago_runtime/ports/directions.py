"""What a compiled workflow tells a task besides its workspace and params: the input key `perago`."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

from perago_runtime.errors import PeragoError, TaskInputError
from perago_runtime.ports.orchestrator import Json

KEY = "perago"
FORMAT = 2
"""The newest. Steps that need nothing more keep format 1, which the first release's workers can serve."""

OnAdvance: TypeAlias = Literal["fail", "siblings", "rebase"]
"""`siblings` rebases over the commits of the same run, and fails on anybody else's."""


@dataclass(frozen=True, slots=True)
class Directions:
    format: int = 1
    on_advance: OnAdvance = "fail"
    idempotency_key: str | None = None
    """In place of the task's own: a compensation has the key of the step that it undoes."""
    cause: str | None = None
    step_params: Json | None = None
    no_result: bool = False
    """The step to compensate never returned, so the function is called with None."""
    batch: Json | None = None
    """Which of a map's parts to run, in place of params."""

    def loosen(self, declared: OnAdvance) -> OnAdvance:
        """A workflow may allow a task more than it declares, but never less."""
        return self.on_advance if declared == "fail" else declared


def write_directions(format: int = 1, **given: object) -> dict[str, Any]:
    """The part of a task's input that holds these fields. Their values may be Conductor expressions."""
    return {KEY: {"format": format, **given}}


def read_directions(input: Json) -> Directions:
    given = input.get(KEY)
    if given is None:
        return Directions()
    if not isinstance(given, Mapping) or given.get("on_advance") not in (None, "fail", "siblings", "rebase"):
        raise TaskInputError(f"The input key {KEY!r} is for compiled workflows to fill. Leave it out.")
    if given.get("format") not in (1, FORMAT):
        raise PeragoError(
            f"The input key {KEY!r} has format {given.get('format')!r}, and this release reads formats "
            f"up to {FORMAT}. Upgrade perago-runtime on this worker.",
            code="unknown_format",
        )
    names = [each.name for each in fields(Directions)]
    return Directions(**{name: given[name] for name in names if given.get(name) is not None})


def idempotency_key(step_key: str, run_created: int) -> str:
    # A restart keeps the workflow's id, and changes only its time of creation.
    return hashlib.sha256(f"{step_key}@{run_created}".encode()).hexdigest()[:32]
