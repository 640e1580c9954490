"""`perago log`."""

from __future__ import annotations

import shutil
import sys
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from enum import StrEnum
from typing import Annotated

import typer
from rich.cells import cell_len, set_cell_size

from perago_runtime.cli.arguments import AsJson, Embedded, LocationArgument
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import coloured, note
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.stamp import Stamp
from perago_runtime.ports.store import Commit
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.text import printable
from perago_runtime.upkeep.history import HistoryEntry, read_history
from perago_runtime.wording import to_json

COLOURS = {"published": "green", "superseded": "yellow", "unconfirmed": "red", "undone": "magenta"}


class State(StrEnum):
    published = "published"
    superseded = "superseded"
    unconfirmed = "unconfirmed"
    undone = "undone"
    external = "external"


async def log(
    location: LocationArgument,
    superseded: Annotated[bool, typer.Option("--superseded", help="Short for --state superseded.")] = False,
    state: Annotated[
        list[State] | None, typer.Option(help="Only commits in this state. May be repeated.")
    ] = None,
    task: Annotated[str | None, typer.Option(metavar="NAME", help="Only this task's commits.")] = None,
    workflow: Annotated[
        str | None, typer.Option(metavar="NAME|ID", help="Only this workflow's, or run's.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option("-n", "--limit", min=1, metavar="N", help="Only the newest N.")
    ] = None,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """List a branch's commits, and what became of each.

    \b
    Example:
      perago log sales/main --superseded
    """
    where = Location.parse(location)
    states = {*(state or ()), *([State.superseded] if superseded else [])} or set(State)

    def wanted(commit: Commit, stamp: Stamp | None) -> bool:
        if stamp is None:
            return task is None and workflow is None
        is_run = len(workflow or "") >= 4 and (stamp.workflow_id or "").startswith(workflow or "")
        return task in (None, stamp.task) and (
            is_run or workflow in (None, stamp.workflow, stamp.workflow_id)
        )

    async with open_backends(embedded=embedded) as backends:
        repository = backends.repository(where.repository)
        head = await repository.head(where.branch)
        # Conductor only tells published commits from unconfirmed ones.
        asking = as_json or not states.isdisjoint({State.published, State.unconfirmed})
        orchestrator = backends.orchestrator_for(where.repository) if asking else None
        if asking and orchestrator is None:
            note(
                "Without CONDUCTOR_SERVER_URL, a commit that no completed task owns shows as published, "
                "not as unconfirmed."
            )
        async with (
            aclosing(read_history(repository, head, orchestrator, LogObserver(), wanted=wanted)) as entries,
            aclosing(_chosen(entries, states, limit)) as chosen,
        ):
            await (_print_array(chosen) if as_json else print_table(chosen))


async def _chosen(
    entries: AsyncIterator[HistoryEntry], states: set[State], limit: int | None
) -> AsyncGenerator[HistoryEntry, None]:
    count = 0
    async for entry in entries:
        if entry.state in states:
            yield entry
            if (count := count + 1) == limit:
                return


async def _print_array(entries: AsyncIterator[HistoryEntry]) -> None:
    opening = "["
    async for entry in entries:
        print(f"{opening}\n  {to_json(entry, indent=None)}", end="", flush=True)
        opening = ","
    print("[]" if opening == "[" else "\n]")


async def print_table(entries: AsyncIterator[HistoryEntry]) -> None:
    """Columns have fixed widths, so that each row can be printed as soon as it is known."""
    print(f"{'COMMIT':8}  {'WHEN (UTC)':16}  {'STATE':22}  {'TRY':3}  MESSAGE")
    room = shutil.get_terminal_size().columns - 57 if sys.stdout.isatty() else None
    async for entry in entries:
        successor = entry.superseded_by or entry.undone_by
        state = f"{entry.state} by {short(successor)}" if successor else entry.state
        attempt = "" if entry.retry is None else entry.retry + 1
        message = printable(entry.message.partition("\n")[0])
        if entry.state == "external" and entry.committer:
            message += f" ({printable(entry.committer)})"
        if entry.supersedes:
            message += f" (supersedes {printable(short(entry.supersedes))})"
        if room and 20 < room < cell_len(message):
            message = set_cell_size(message, room - 3) + "..."
        state = coloured(f"{state:22}", COLOURS.get(entry.state))
        print(
            f"{short(entry.id)}  {entry.created:%Y-%m-%d %H:%M}  {state}  {attempt:<3}  {message}", flush=True
        )
