"""One run for a workflow and a key, however many ask for it at once."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping

from perago_runtime.authoring.places.filling import digest
from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.ports.names import short
from perago_runtime.ports.orchestrator import Json, Orchestrator, Run
from perago_runtime.workflows.runs.records import fetch_runs
from perago_runtime.workflows.runs.turns import Roster, alone


async def start_once(
    orchestrator: Orchestrator,
    definition: Json,
    input: Json,
    key: str,
    domain: str | Mapping[str, str] | None,
) -> tuple[Run, bool]:
    """The run that has this key, and whether this has started it."""
    name = definition["name"]
    roster = Roster(orchestrator, f"perago-key-{digest([name, key])}")

    async def earlier() -> Run | None:
        # Its own correlation id finds a run whose starter was killed before it could leave a ticket.
        ids = await roster.ids() or [each.id for each in await orchestrator.correlated(name, roster.key)]
        return next(iter(await fetch_runs(orchestrator, ids)), None)

    if found := await earlier():
        return found, False
    async with alone(orchestrator, f"the key {key!r} of {name}"):
        if found := await earlier():
            return found, False
        try:
            id = await orchestrator.start(definition, input, domain=domain, correlation=roster.key)
        except Unavailable:  # It may be only the reply that was lost.
            await asyncio.sleep(1)
            if not (found := await earlier()):
                raise
            id = found.id
        await roster.add(id)
        while id not in await roster.ids():  # On Redis, the index has to show it first.
            await asyncio.sleep(0.5)
    return await orchestrator.run(id), True


def check_same(run: Run, input: Json, key: str, *, names_a_commit: bool) -> None:
    def place(of: Json) -> str:
        return "{repository}/{branch}".format_map(of["workspace"]) if of.get("workspace") else ""

    ref = (run.input.get("workspace") or {}).get("ref")
    differences = {
        f"the commit {short(ref or '')}": names_a_commit and ref not in (None, input["workspace"]["ref"]),
        "other params": _comparable(run.input.get("params") or {}) != _comparable(input["params"]),
        f"the location {place(run.input)}": place(run.input) != place(input),
    }
    if found := [words for words, holds in differences.items() if holds]:
        raise PeragoError(
            f"Run {run.id} of {run.name} has the key {key!r} already, with {' and '.join(found)}. Nothing "
            "was started. Use another key for another run.",
            code="key_conflict",
            terminal=True,
        )


def _comparable(value: object) -> object:
    """Without nulls, which Conductor may drop. A bool is spelled out, since Python takes True for 1."""
    if isinstance(value, bool):
        return (str(value),)
    if isinstance(value, Mapping):
        return {name: _comparable(each) for name, each in value.items() if each is not None}
    return list(map(_comparable, value)) if isinstance(value, list | tuple) else value
