"""`perago status`."""

from __future__ import annotations

from typing import Annotated, cast, get_args

import typer

from perago_runtime.cli.arguments import AsJson, Embedded, seconds
from perago_runtime.cli.drawing import failure_lines, in_colour, step_table, table
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import note, print_json, say
from perago_runtime.errors import UsageError
from perago_runtime.ports.names import short
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.wording import duration
from perago_runtime.workflows.runs.attention import STILL_SECONDS, Attention, Case
from perago_runtime.workflows.runs.failures import failures_of
from perago_runtime.workflows.runs.finding import find_run
from perago_runtime.workflows.runs.listing import listed, newest_runs
from perago_runtime.workflows.runs.status import RunStatus, State, status_of


async def status(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="A run's id. Without one, runs are listed.")
    ] = None,
    state: Annotated[
        str | None, typer.Option(metavar="S", help=f"List only these: {', '.join(get_args(State))}.")
    ] = None,
    workflow: Annotated[str | None, typer.Option(metavar="NAME", help="List only this one's runs.")] = None,
    attention: Annotated[bool, typer.Option("--attention", help="List the runs that need a person.")] = False,
    still_for: Annotated[
        str, typer.Option(metavar="DURATION", help="With --attention, when a run counts as standing still.")
    ] = f"{STILL_SECONDS / 60:g}m",
    limit: Annotated[int, typer.Option("-n", "--limit", min=1, metavar="N", help="How many to list.")] = 50,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Show how a run stands and what to do next, or list runs.

    \b
    Example:
      perago status --attention
    """
    if state not in (None, *get_args(State)):
        raise UsageError(f"There is no state {state!r}. Choose from: {', '.join(get_args(State))}.")
    if run_id is not None and (state or workflow):
        raise UsageError("--state and --workflow are for the list. Leave them out, or the id.")
    if attention and (run_id or state):
        raise UsageError("--attention is a list of its own. Leave out the id and --state.")
    async with open_backends(embedded=embedded) as backends:
        if attention:
            cases = await Attention(backends.orchestrator, seconds(still_for)).cases(workflow)
            _list_cases(cases, limit, as_json)
            return
        if run_id is None:
            await _list(backends.orchestrator, cast(State | None, state), workflow, limit, as_json)
            return
        orchestrator, run_id = await find_run(run_id, backends)
        found = await status_of(orchestrator, run_id)
        if as_json:
            print_json(found)
        else:
            await _draw(found, orchestrator)


async def _list(
    orchestrator: Orchestrator, state: State | None, name: str | None, limit: int, as_json: bool
) -> None:
    runs, has_more = await newest_runs(orchestrator, state, name, limit)
    if has_more:
        note(f"These are the newest {limit}. There are more: raise -n.")
    if as_json:
        print_json(list(map(listed, runs)))
    elif runs:
        rows = [
            (str(r.id), r.state, _title(r), _started(r), duration(r.seconds), _brief(r.trouble)) for r in runs
        ]
        print("\n".join(table([("ID", "STATE", "NAME", "STARTED", "TIME", "REASON"), *rows], colour=True)))
    else:
        say(f"No run is {state}." if state else "There are no runs.")


def _list_cases(cases: list[Case], limit: int, as_json: bool) -> None:
    if len(cases) > limit:
        note(f"These are the newest {limit} of {len(cases):,}: raise -n.")
    if as_json:
        print_json(cases[:limit])
    elif not cases:
        say("No run is stuck.")
    for case in () if as_json else cases[:limit]:
        print(in_colour(case.need), end="")
        say(f": {case.name}, run {case.id}, since {case.since:%Y-%m-%d %H:%M} UTC")
        say("\n".join(f"  {words}" for words in (case.reason, case.advice) if words))


async def _draw(run: RunStatus, orchestrator: Orchestrator) -> None:
    print(in_colour(run.state), end="")
    say(f": {_title(run) if run.fields else run.name}, run {run.id}")
    took = f", took {duration(run.seconds)}" if run.seconds is not None else ""
    where = run.workspace
    facts = {
        "started": _started(run) + took,
        "ended at": where and f"{where['repository']}/{where['branch']} at {short(where['ref'])}",
        "key": run.key,
        "labels": ", ".join(f"{name}={value}" for name, value in run.labels.items()),
        "reason": run.reason,
        "cause": run.cause if run.cause != run.reason else None,
        "see": orchestrator.link(str(run.id)),
    }
    say("\n".join(f"  {name + ':':<10}{value}" for name, value in facts.items() if value))
    print("", *step_table(run, colour=True), sep="\n")
    for failure in await failures_of(run, orchestrator):
        say(failure_lines(failure))
    if run.advice:
        say(f"\n{run.advice}")


def _title(run: RunStatus) -> str:
    return f"{run.name} ({_brief(run.which)})" if run.which else str(run.name)


def _brief(reason: str) -> str:
    return reason if len(reason) <= 70 else f"{reason[:67]}..."


def _started(run: RunStatus) -> str:
    return f"{run.started:%Y-%m-%d %H:%M:%S} UTC"
