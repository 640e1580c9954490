"""A watcher's one task. All that it knows is in its notes, so any worker can take the next look."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.errors import NotFound, PeragoError, PublishFenceError, StaleAttempt, UsageError
from perago_runtime.ports.names import short
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, NotYet
from perago_runtime.ports.stamp import Stamp, read_stamp
from perago_runtime.ports.store import Commit, CommitId
from perago_runtime.ports.wire import published_ref, read_workspace
from perago_runtime.protocol.permission.budget import ShuttingDown
from perago_runtime.protocol.publishing.survey import commits_between, differs
from perago_runtime.protocol.source import Source
from perago_runtime.workflows.builtin.order import Order
from perago_runtime.workflows.manifest import OPEN
from perago_runtime.workflows.runs.records import fetch_runs
from perago_runtime.workflows.steering.keys import start_once

LOOK_SECONDS = 3


async def watch(order: Order) -> Json:
    """It never completes, and never fails for what may pass."""
    notes = order.notes
    try:
        await _look(order)
        notes.pop("trouble", None)
    except (StaleAttempt, ShuttingDown):
        raise
    except PeragoError as error:
        since = notes.get("trouble", {}).get("since", order.task.updated)
        notes["trouble"] = {"reason": error.describe(), "since": since}
        order.observer.event("watch_failed", cause=error.describe())
    raise NotYet(LOOK_SECONDS)


async def _look(order: Order) -> None:
    """`seen` is a commit whose changes all have their run. `run` is the last that was started."""
    orchestrator, notes, asked = order.services.orchestrator, order.notes, order.run.input
    location = read_workspace(asked["input"]).location
    for run in await fetch_runs(orchestrator, [notes["run"]] if notes.get("unpinned") else []):
        opened = run.completed(OPEN)
        if not opened and run.status in OPEN_RUN:
            return  # It has yet to pin the head, so it will see whatever comes until then.
        notes["seen"] = published_ref(opened.output) if opened else notes["seen"]
    notes["unpinned"] = False
    head = await Source.newest(order.services.store, location)
    if "seen" not in notes or await _has_changed(head, notes["seen"], asked["paths"], asked["name"]):
        if (definition := await orchestrator.workflow(asked["name"], 1)) is None:
            raise UsageError(
                f"{asked['name']} is not registered. Run `perago register`.", code="not_registered"
            )
        await order.permit.check()
        # A delivery that dies before it has noted the run leaves it for the next to find.
        key = f"{order.run.id} after {notes.get('run')}"
        run, _ = await start_once(orchestrator, definition, asked["input"], key, order.run.domains)
        notes.update(run=run.id, unpinned=True)
        order.observer.event("watch_started", run=run.id, location=str(location), commit=short(head.commit))
    notes["seen"] = head.commit


async def _has_changed(head: Source, seen: CommitId, paths: Sequence[str], workflow: str) -> bool:
    """By anybody but the workflow's own runs."""
    watched, repository = Claim(map(Area.at, paths)), head.repository
    try:
        commits = await commits_between(repository, head.location, seen, head.commit)
        groups = groupby(commits, key=lambda commit: _is_own(commit, workflow))
        stretches = [list(group) for is_own, group in groups if not is_own]
        spans = [(stretch[-1].parents[0], stretch[0].id) for stretch in stretches]
    except PublishFenceError:  # The branch was reset, or has gone far.
        spans = [(seen, head.commit)]
    try:
        for old, new in spans:
            if await differs(repository, old, new, watched):
                return True
    except NotFound:  # The repository was made anew.
        return True
    return False


def _is_own(commit: Commit, workflow: str) -> bool:
    stamp = read_stamp(commit.metadata)
    name = stamp.workflow or "" if isinstance(stamp, Stamp) else ""
    return name.partition(".follow_up.")[0].removesuffix(".rollback") == workflow
