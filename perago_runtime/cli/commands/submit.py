"""`perago submit`."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from typing import Annotated

import typer

from perago_runtime.cli.arguments import (
    AllowEmpty,
    AsJson,
    Domain,
    Embedded,
    Force,
    ForceSteps,
    Labels,
    On,
    Params,
    Ref,
    Target,
    Wait,
    read_labels,
)
from perago_runtime.cli.code import open_code
from perago_runtime.cli.drawing import failure_lines
from perago_runtime.cli.ending import end_with, refused
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import note, print_json, say, warn
from perago_runtime.cli.params import read_params
from perago_runtime.cli.parts_bar import showing_parts
from perago_runtime.errors import TaskInputError, Unavailable
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.ports.wishes import Wishes
from perago_runtime.workflows.runs.failures import failures_of
from perago_runtime.workflows.runs.status import RunStatus, status_of, wait_for
from perago_runtime.workflows.steering.program import (
    check_params,
    forced,
    location_for,
    program_of,
    start_registered,
)

HINT_AFTER = 5.0


async def submit(
    target: Target,
    on: On = None,
    ref: Ref = None,
    params: Params = None,
    wait: Wait = False,
    domain: Domain = None,
    key: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Start only one run with this key, and else return that."),
    ] = None,
    labels: Labels = None,
    force: Force = False,
    force_steps: ForceSteps = None,
    allow_empty: AllowEmpty = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> int:
    """Start a task or a workflow on Conductor, and print the run's id.

    \b
    Example:
      perago submit workers.clean_sales --on sales/main --wait
    """
    async with open_backends(embedded=embedded) as backends:
        async with open_code([target], only_one=True) as code:
            program, given = await code.ask(program_of), read_params(params)
            location = location_for(program, on, ref, needs_on=backends.conductor_url is not None)
            digests = {task.code for task in (await code.outline()).tasks} if wait else set()
            try:
                fields = (await code.ask(check_params, given)).values
            except TaskInputError as error:
                return end_with(refused(error), as_json=as_json, steps=program.is_workflow)
        orchestrator = backends.orchestrator
        steps = forced(program, force, force_steps or ())
        wishes = Wishes(steps, allow_empty, {}, key, read_labels(labels), fields)

        async def on_earlier(id: str) -> None:
            state = (await status_of(orchestrator, id)).state
            way_on = "`perago retry` resumes it, and a" if state == "failed" else "A"
            note(f"Nothing was started: this key has a run, now {state}. {way_on} new run needs another key.")

        run_id = await start_registered(
            program,
            orchestrator,
            backends,
            given,
            location,
            ref=ref,
            domain=domain,
            wishes=wishes,
            on_earlier=on_earlier,
        )
        if not backends.conductor_url:
            note("This run is on the embedded back end, where `perago start --embedded` serves it.")
        if wait:
            note(f"Waiting for run {run_id}.")
            async with showing_parts(orchestrator, program.definition, run_id):
                status = await _wait(orchestrator, run_id)
            for failure in await failures_of(status, orchestrator):
                if failure.log:
                    note(failure_lines(failure))
            if await _met_other_code(orchestrator, run_id, digests):
                warn(
                    f"A worker served this run with other code than {target} has here, so what it kept or "
                    "made may be out of date. If yours is newer, restart the workers on it, and submit again."
                )
            return end_with(status, as_json=as_json, steps=program.is_workflow)
    if as_json:
        print_json({"id": run_id})
    else:
        say(run_id)
    return 0


async def _wait(orchestrator: Orchestrator, run_id: str) -> RunStatus:
    """A run that stands still, for want of a worker or a signal, says so once."""
    with suppress(TimeoutError):
        return await asyncio.wait_for(wait_for(orchestrator, run_id), HINT_AFTER)
    with suppress(Unavailable):
        if advice := (await status_of(orchestrator, run_id)).advice:
            note(advice)
    return await wait_for(orchestrator, run_id)


async def _met_other_code(orchestrator: Orchestrator, run_id: str, digests: set[str | None]) -> bool:
    """Maps, and derived steps that were up to date, note the code that they went by."""
    with suppress(Unavailable):
        completed = (task for task in (await orchestrator.run(run_id)).tasks if task.status == "COMPLETED")
        return any(task.notes.get("code") not in (None, *digests) for task in completed)
    return False
