"""Finding the run that an id on the command line means."""

from __future__ import annotations

import re

from perago_runtime.backends.choose import Backends
from perago_runtime.errors import NotFound, UsageError
from perago_runtime.ports.orchestrator import Orchestrator


async def orchestrator_of(run_id: str, backends: Backends) -> Orchestrator:
    """The configured one, or the embedded one for a run that `perago run` made here."""
    if not re.fullmatch(r"[\w-]+", run_id):
        raise UsageError(f"{run_id!r} is not a run's id. `perago status` lists the runs.")
    candidates = [backends.orchestrator]
    if backends.conductor_url and backends.settings.home.is_dir():
        candidates.insert(0, backends.embedded_orchestrator)
    for orchestrator in candidates:
        try:
            await orchestrator.run(run_id)
        except NotFound:
            continue
        return orchestrator
    await backends.orchestrator.check()  # A wrong URL answers 404 too.
    where = "Conductor" if backends.conductor_url else f"The embedded back end in {backends.settings.home}"
    raise NotFound(f"{where} has no run {run_id}. `perago status` lists the runs.")
