"""`perago signal`, `cancel`, `retry` and `dismiss`."""

from __future__ import annotations

from typing import Annotated

import typer

from perago_runtime.cli.arguments import AsJson, Embedded, RunId, Wait, seconds
from perago_runtime.cli.ending import end_with
from perago_runtime.cli.frame import FAILED, open_backends
from perago_runtime.cli.output import note, print_json, say
from perago_runtime.cli.params import read_params
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.workflows.runs import attention
from perago_runtime.workflows.runs.finding import find_run
from perago_runtime.workflows.runs.status import status_of, wait_for
from perago_runtime.workflows.runs.turns import LINGER_SECONDS
from perago_runtime.workflows.steering import control, retrying
from perago_runtime.workflows.steering.signals import send_signal


async def signal(
    run_id: RunId,
    name: Annotated[str, typer.Argument(metavar="NAME", help="As the workflow names it.")],
    data: Annotated[
        str | None, typer.Option(metavar="JSON|@FILE", help="An object, which becomes the step's result.")
    ] = None,
    timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Fail if the run does not get to it in this time.")
    ] = None,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Send a signal to a run.

    It is never lost: this waits until the run is ready for it, and fails if it cannot be delivered.

    \b
    Example:
      perago signal ID approved --data '{"by": "sam"}'
    """
    given, limit = read_params(data, flag="--data"), None if timeout is None else seconds(timeout)
    async with open_backends(embedded=embedded) as backends:
        orchestrator, run_id = await find_run(run_id, backends)
        early = f"The run has not got to {name} yet. Waiting for that."
        await send_signal(orchestrator, run_id, name, given, timeout=limit, on_early=lambda: note(early))
        await _report(orchestrator, run_id, f"delivered {name}", as_json)


async def cancel(
    run_id: RunId, wait: Wait = False, as_json: AsJson = False, embedded: Embedded = False
) -> int:
    """Stop a run, and compensate its steps.

    The compensations run once a worker serves the workflow. It is safe to do this twice.

    \b
    Example:
      perago cancel ID --wait
    """
    async with open_backends(embedded=embedded) as backends:
        orchestrator, run_id = await find_run(run_id, backends)
        if await control.cancel(orchestrator, run_id):
            note(
                f"The next run in its queue waits for any rollback, and about {LINGER_SECONDS} s for a "
                "function that was cut off to stop."
            )
        if not wait:
            await _report(orchestrator, run_id, "cancelled the run", as_json)
            return 0
        status = await wait_for(orchestrator, run_id)
    end_with(status, as_json=as_json, steps=True)
    return 0 if status.state in ("rolled_back", "failed") else FAILED


async def retry(
    run_id: RunId,
    skip: Annotated[
        list[str] | None,
        typer.Option(metavar="STEP", help="Count this step as compensated: you have undone it by hand."),
    ] = None,
    wait: Wait = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> int:
    """Resume a failed run, confirm or follow-up, or roll back what a failed rollback left.

    \b
    Example:
      perago retry ID --wait
    """
    async with open_backends(embedded=embedded) as backends:
        orchestrator, run_id = await find_run(run_id, backends)
        done = await retrying.retry(orchestrator, backends, run_id, skip=skip or ())
        if not wait:
            await _report(orchestrator, run_id, done, as_json)
            return 0
        note(done)
        status = await wait_for(orchestrator, run_id)
    code = end_with(status, as_json=as_json, steps=True)
    return (
        0
        if done in (retrying.ROLLING_BACK, retrying.QUEUED_ROLLBACK)
        and status.state in ("rolled_back", "failed")
        else code
    )


async def dismiss(run_id: RunId, as_json: AsJson = False, embedded: Embedded = False) -> None:
    """Take a run off the list of those that need a person.

    The run itself stays as it is. It is listed again if something else happens to it.

    \b
    Example:
      perago dismiss ID
    """
    async with open_backends(embedded=embedded) as backends:
        case = await attention.dismiss(*await find_run(run_id, backends))
    if as_json:
        print_json(case)
    else:
        say(f"dismissed run {case.id} of {case.name} ({case.need})")


async def _report(orchestrator: Orchestrator, run_id: str, done: str, as_json: bool) -> None:
    status = await status_of(orchestrator, run_id)
    if as_json:
        print_json(status)
    else:
        say(f"{done}; its state is now {status.state}")
