"""Finding the run that somebody means by an id, or by its first characters."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

from perago_runtime.backends.choose import Backends
from perago_runtime.errors import NotFound, UsageError
from perago_runtime.ports.orchestrator import Orchestrator

SHORTEST_ID = 4
_WHOLE_ID = 36


def orchestrators(backends: Backends) -> Iterator[Orchestrator]:
    """`perago run` keeps its runs here, even where a Conductor is configured."""
    if backends.conductor_url and backends.settings.home.is_dir():
        yield backends.embedded_orchestrator
    yield backends.orchestrator


async def find_run(given: str, backends: Backends) -> tuple[Orchestrator, str]:
    """Where it is, and its whole id."""
    if not re.fullmatch(r"[\w-]+", given, re.ASCII):
        raise UsageError(f"{given!r} is not a run's id. `perago status` lists the runs.")
    found = []
    for orchestrator in orchestrators(backends):
        with suppress(NotFound):
            return orchestrator, (await orchestrator.run(given)).id
        if SHORTEST_ID <= len(given) < _WHOLE_ID:
            found += [(orchestrator, id) for id in await orchestrator.ids_starting(given.lower())]
    if len(found) > 1:
        raise UsageError(
            f"Several runs start with {given}: {', '.join(id for _, id in found)}. Give more of it."
        )
    if found:
        return found[0]
    await backends.orchestrator.check()  # A wrong URL answers 404 too.
    where = "Conductor" if backends.conductor_url else f"The embedded back end in {backends.settings.home}"
    hint = f"Give at least {SHORTEST_ID} characters of its id. " * (len(given) < SHORTEST_ID)
    raise NotFound(f"{where} has no run {given}. {hint}`perago status` lists the runs.")
