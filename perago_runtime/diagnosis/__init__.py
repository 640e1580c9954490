"""Finding out what is wrong with a set-up, what a run would do, and what a past attempt does today."""

from __future__ import annotations

import os
import shutil
from collections.abc import AsyncIterator

from perago_runtime.backends.choose import Backends
from perago_runtime.diagnosis.conductor import check_conductor, check_definitions
from perago_runtime.diagnosis.finding import Finding, Status, finding
from perago_runtime.diagnosis.lakefs import check_lakefs
from perago_runtime.ports.names import Location
from perago_runtime.workflows.definitions import Definitions
from perago_runtime.workspace.folders import Folders

LOW_DISK = 1024**3


async def diagnose(
    backends: Backends, location: Location | None, code: Definitions
) -> AsyncIterator[Finding]:
    warnings = backends.settings.warnings
    yield Finding("settings", "warning" if warnings else "ok", " ".join(warnings) or "All are well formed.")
    yield await finding("disk", _disk(backends))
    for found in (conductor := [each async for each in check_conductor(backends)]):
        yield found
    async for found in check_lakefs(backends, location):
        yield found
    yield await check_definitions(backends, code, reachable=conductor[0].status != "failed")


async def _disk(backends: Backends) -> tuple[Status, str]:
    root = backends.settings.workspace_root
    await Folders.of(backends.settings).tidy()
    if not os.access(root, os.W_OK):
        return "failed", f"Cannot write to {root}. Set PERAGO_WORKSPACE_ROOT to a writable place."
    free = shutil.disk_usage(root).free
    found = f"{root} has {free / 1024**3:.1f} GiB free."
    if free < LOW_DISK:
        return "warning", f"{found} Free some, or move PERAGO_WORKSPACE_ROOT."
    return "ok", found
