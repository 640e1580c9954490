"""What a Conductor would accept at registration, and then be unable to carry out."""

from __future__ import annotations

import uuid
from collections.abc import Sequence

from perago_runtime.errors import TaskInputError, UsageError
from perago_runtime.ports.orchestrator import Json, Orchestrator
from perago_runtime.ports.payloads import check_params
from perago_runtime.text import is_older
from perago_runtime.workflows.manifest import read_manifest
from perago_runtime.workflows.runs.turns import UNLISTED, Roster, watcher_name

CURRENT = (3, 32)
NEWER_FIELDS = ("maxRetryDelaySeconds", "backoffJitterMs", "totalTimeoutSeconds")
"""Of a TaskDef. An older server may drop them without a word."""
LONGEST_NAME = 128
"""Of a workflow, in PostgreSQL's index."""


async def check_fitness(
    orchestrator: Orchestrator,
    taskdefs: Sequence[Json],
    workflows: Sequence[Json],
    scheduled: Sequence[str] = (),
) -> list[str]:
    """Returns warnings. `scheduled` names the workflows that have a schedule.

    Raises:
        UsageError: With the code `server_unfit`.
    """
    sagas = [each["name"] for each in workflows if each.get("failureWorkflow")]
    version = await orchestrator.version()
    is_old = is_older(version, CURRENT)
    if is_old and (sagas or scheduled):
        lacks = "keep each run's own version of its rollback" if sagas else "run a schedule"
        raise _unfit((sagas or scheduled)[0], f"Conductor {version} cannot {lacks}. Upgrade it to 3.32.")
    for each in workflows:
        manifest = read_manifest(each)
        name = watcher_name(each["name"]) if manifest and manifest.max_runs else each["name"]
        if len(name) > LONGEST_NAME and not await orchestrator.can_index({}, name=name):
            raise _unfit(
                name,
                f"that name has {len(name)} characters, and Conductor on PostgreSQL allows {LONGEST_NAME}. "
                "Shorten the workflow's name, which begins those of its rollback and its follow-ups.",
            )
        try:
            await check_params(orchestrator, "definition", each)
        except TaskInputError as error:
            raise _unfit(name, error.reason) from None
    if sagas and not await orchestrator.is_indexed():
        roster = Roster(orchestrator, str(uuid.uuid4()))
        await roster.add("probe")
        if not await roster.ids():
            raise _unfit(sagas[0], UNLISTED)
    return [
        f"Conductor {version} may ignore the {', '.join(fields)} of {each['name']}. Upgrade it to 3.32."
        for each in taskdefs
        if is_old and (fields := [field for field in NEWER_FIELDS if each.get(field)])
    ]


def _unfit(workflow: str, reason: str) -> UsageError:
    return UsageError(f"{workflow} would not work on this server: {reason}", code="server_unfit")
