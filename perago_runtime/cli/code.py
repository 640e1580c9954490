"""Reaching the code that a command's TARGETs name."""

from __future__ import annotations

from collections.abc import Sequence

from perago_runtime.execution.pool import Children
from perago_runtime.telemetry.logs import LogObserver


def open_code(targets: Sequence[str] | None, *, only_one: bool = False) -> Children:
    """Authors' modules are imported in a process of their own, where nothing that they do can reach us."""
    return Children(targets or [], LogObserver(), only_one=only_one)
