"""What a worker knows of a task. It never imports the code, so a task process tells it this."""

from __future__ import annotations

from dataclasses import dataclass

from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.specs import MetricSpec, WorkspaceSpec
from perago_runtime.authoring.places.area import Area
from perago_runtime.authoring.places.templates import ANY, Places, widest


@dataclass(frozen=True)
class TaskOutline:
    name: str
    workspace: WorkspaceSpec | None
    """Without its guardrails."""
    controls: TaskControls
    metrics: MetricSpec
    fresh_process: bool
    checks_output: bool
    code: str | None
    places: Places
    """With their templates as they are written."""
    fields: list[str]
    """Those that are filled in."""
    identity: str
    """What a record knows its code by."""

    @property
    def is_derived(self) -> bool:
        return bool(self.workspace and self.workspace.derived)

    @property
    def publishes(self) -> bool:
        return bool(self.workspace and not self.workspace.read_only)

    @property
    def reach(self) -> Area:
        """All that it could own, with any params."""
        return widest(self.places.filled(dict.fromkeys(self.places.fields(), ANY)).area or Area(""))
