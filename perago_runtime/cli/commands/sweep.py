"""`perago sweep`."""

from __future__ import annotations

import time
from typing import Annotated

import typer

from perago_runtime.cli.arguments import AsJson, DryRun, Embedded, seconds
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import print_json, say, warn
from perago_runtime.errors import PeragoError, Unavailable, UsageError
from perago_runtime.ports.names import Location
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.ports.store import Store
from perago_runtime.upkeep import sweep as sweeping
from perago_runtime.workflows.runs.attention import RETRY_LIMIT, Attention, spend_a_retry
from perago_runtime.workflows.runs.listing import orphans, works_on
from perago_runtime.workflows.runs.records import read_ledger
from perago_runtime.workflows.steering import control, retrying


async def sweep(
    repository: Annotated[str, typer.Argument(metavar="REPO", help="A repository.")],
    older_than: Annotated[
        str,
        typer.Option(metavar="DURATION", help="When to give up on a branch that Conductor does not know."),
    ] = "24h",
    retry: Annotated[
        bool,
        typer.Option(
            "--retry", help=f"Retry failed rollbacks, confirms and follow-ups, {RETRY_LIMIT} times a run."
        ),
    ] = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Delete the private branches that crashes left behind, and start rollbacks that never started.

    A branch goes once Conductor says that its attempt or run is over. In doubt, it stays.

    \b
    Example:
      perago sweep sales --dry-run
    """
    name = repository.removeprefix("lakefs://").removesuffix("/")
    name = Location.parse(name if "/" in name else f"{name}/main").repository
    made_before = time.time() - seconds(older_than)
    verdicts = []
    async with open_backends(embedded=embedded) as backends:
        orchestrator, local = backends.orchestrator_for(name), backends.embedded_orchestrator
        asked = [orchestrator] if orchestrator and orchestrator is not local else []
        if backends.settings.home.is_dir():  # `perago run` keeps its runs there, whatever it works on.
            asked.insert(0, local)
            if not dry_run:
                await local.end_ownerless(made_before)
        async for verdict in sweeping.sweep(
            backends.repository(name),
            asked,
            made_before=made_before,
            dry_run=dry_run,
        ):
            verdicts.append(verdict)
            if not as_json:
                action = ("would delete" if dry_run else "deleted") if verdict.over else "kept"
                say(f"{action} {verdict.branch}: {verdict.reason}")
        rollbacks = await _start_rollbacks(orchestrator, name, dry_run) if orchestrator else []
        retried = await _retry(orchestrator, backends, name, dry_run) if retry and orchestrator else []
    for run_id in () if as_json else retried:
        say(f"{'would retry' if dry_run else 'retried'} run {run_id}")
    for run_id in () if as_json else rollbacks:
        say(f"{'would start' if dry_run else 'started'} the rollback of run {run_id}")
    if as_json:
        print_json({"dry_run": dry_run, "branches": verdicts, "rollbacks": rollbacks, "retried": retried})
    elif not verdicts:
        say(f"{name} has no private branches.")


async def _retry(orchestrator: Orchestrator, store: Store, repository: str, dry_run: bool) -> list[str]:
    retried = []
    for case in await Attention(orchestrator).cases():
        if case.need == "stood_still" or not works_on(await orchestrator.run(case.id), repository):
            continue
        if not await spend_a_retry(orchestrator, case, dry_run=dry_run):
            warn(f"Run {case.id} is still {case.need} after {RETRY_LIMIT} retries. {case.advice}")
            continue
        try:
            if case.need == "follow_up_failed" and not dry_run:  # The run itself may have been cancelled.
                await retrying.retry_follow_ups(orchestrator, store, await read_ledger(orchestrator, case.id))
            elif not dry_run:
                await retrying.retry(orchestrator, store, case.id)
            retried.append(case.id)
        except PeragoError as error:
            warn(f"Run {case.id} was not retried. {error.reason}")
    return retried


async def _start_rollbacks(orchestrator: Orchestrator, repository: str, dry_run: bool) -> list[str]:
    """Returns the ids of their runs. One that cannot be started must not hold up the others."""
    started = []
    try:
        async for ledger in orphans(orchestrator, repository):
            try:
                if not dry_run:
                    await control.start_late_rollback(orchestrator, ledger)
                started.append(ledger.run.id)
            except UsageError as error:
                warn(f"Run {ledger.run.id} needs a rollback. {error.reason}")
    except Unavailable as error:
        warn(f"The search for rollbacks that never started is incomplete. {error.reason}")
    return started
