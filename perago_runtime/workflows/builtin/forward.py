"""The built-in tasks of a run that is going forward."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.errors import PeragoError
from perago_runtime.execution.outline import fill_workflow_params
from perago_runtime.ports.names import Location, key_prefix
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.stamp import Stamp, params_digest, read_stamp
from perago_runtime.ports.store import Commit, CommitId, Repository
from perago_runtime.ports.wire import read_workspace, workspace_json
from perago_runtime.protocol.derived.inputs import pins_of, resolve_pins
from perago_runtime.protocol.maps.lead import Lead
from perago_runtime.protocol.maps.order import MapOrder
from perago_runtime.protocol.maps.stored import read_plan
from perago_runtime.protocol.publishing.classify import check_parent
from perago_runtime.protocol.publishing.publish import Product, Publisher
from perago_runtime.protocol.publishing.staging import Snapshot
from perago_runtime.protocol.publishing.survey import commits_between
from perago_runtime.protocol.source import Source, pinned
from perago_runtime.wording import counted
from perago_runtime.worker.function_job import earlier_steps, parts_filler
from perago_runtime.workflows.builtin.admission import await_turn, is_in_the_way
from perago_runtime.workflows.builtin.order import Order, outcome
from perago_runtime.workflows.builtin.stamps import since, stamped
from perago_runtime.workflows.runs.private import branch_name, copy_of, newest


async def open_run(order: Order) -> Json:
    """Check the params and fill in their defaults, wait for a turn, pin the head, make the private branch."""
    params = await order.ask(fill_workflow_params, order.params["workflow"], order.params.get("params"))
    if order.params.get("scheduled") and await is_in_the_way(order):
        return outcome(busy=True)
    if limit := order.params.get("max_runs"):
        await await_turn(order, order.run.name, limit)
    known: dict[str, Any] = {"params": params}
    if zone := order.params.get("zone"):
        scheduled = if_readable(order.run.input).get("_scheduledTime") or order.run.created
        known["run"] = tick(order.run.id, scheduled // 1000, zone)
    if names := order.params.get("pins"):
        own = read_workspace(order.input).location if "workspace" in order.input else None
        order.notes["pins"] = await resolve_pins(
            order.services.store, set(names) - pins_of(order.run).keys(), own
        ) | pins_of(order.run)
    if "workspace" not in order.input:
        return outcome(**known)
    target = await order.source()
    if (index := order.params.get("private")) is None:
        return outcome(target, **known)
    await _publisher(order, target, Claim(_declared(order))).needs_work()  # A doomed run stops here.
    private = await copy_of(target, branch_name(order.run, index))
    # An earlier attempt may have made it, from an earlier head.
    base = await target.repository.head(private.branch)
    at = Source(target.repository, private, base)
    return outcome(at, **known, target=workspace_json(target.location, base))


def tick(id: str, seconds: int, zone: str) -> Json:
    """What `flow.run` stands for."""
    time = datetime.fromtimestamp(seconds, ZoneInfo(zone))
    return {"id": id, "scheduled": time.isoformat(), "date": time.date().isoformat()}


async def head(order: Order) -> Json:
    return outcome(await Source.newest(order.services.store, read_workspace(order.input).location))


async def lead_map(order: Order) -> Json:
    asked = MapOrder.model_validate(order.params)
    if (task := order.tasks.get(asked.task)) is None:
        raise PeragoError(
            f"This worker's {order.run.name} has no task {asked.task}. Start one with the code that does.",
            code="code_changed",
        )
    location = read_workspace(order.input).location if "workspace" in order.input else None
    earlier = earlier_steps(order, task, order.tasks, order.ask)
    try:
        return await Lead(order, asked, task, parts_filler(order.ask, task, location), earlier).run()
    except PeragoError as error:
        error.terminal |= error.code in ("result_too_large", "bad_result")  # The parts would not run again.
        raise


async def gather(order: Order) -> Json:
    """The commit that has the work of all the steps before. Not the head, which anybody may have moved."""
    base = await order.source()
    commits = [CommitId(each["ref"]) for each in order.params["of"] if each]
    return outcome(base.at(await newest(base, commits)))


async def publish(order: Order) -> Json:
    """Put the private branch's work on the target, as one commit."""
    target, work = await order.source(), pinned(order.services.store, order.params["work"])
    commits = await since(target)
    if work.commit == target.commit:
        commit = target.commit
    elif landed := _landed(order, commits, target.location):
        commit = landed  # Whatever was committed after it: the run is past the point of no return.
    else:
        steps = await commits_between(target.repository, work.location, target.commit, work.commit)
        areas = [area for step in steps for area in await _areas_written(target.repository, step)]
        changed = [each.key async for each in target.repository.diff(target.commit, work.commit)]
        claim = Claim([*_declared(order), *areas]).with_keys(changed)
        publisher = _publisher(order, _past_barriers(target, commits), claim, len(steps), work=work.commit)
        commit = (await publisher.publish(Product(Snapshot(work.commit), {}))).commit
    with suppress(PeragoError):  # A failed clean-up never changes the outcome. `perago sweep` finds it.
        await target.repository.delete_branch(work.location.branch)
    return outcome(target.at(commit))


def _publisher(order: Order, target: Source, claim: Claim, commits: int = 0, **stamped: Any) -> Publisher:
    """It rewrites only the folders that the run writes, and only if nobody else has touched them."""
    common = Area(key_prefix(posixpath.commonpath([area.prefix for area in claim.areas] or [""])))
    message = f"{order.run.name}: publish the work of {counted(commits, 'step')}"
    return order.publisher(
        target, common, order.params["on_advance"], claim=claim, message=message, **stamped
    )


def _declared(order: Order) -> list[Area]:
    """A definition names only prefixes. The tasks themselves say how those are narrowed."""
    owned = [task.workspace.area for task in order.tasks.values() if task.workspace and task.publishes]
    return [
        a
        for prefix in order.params["prefixes"]
        for a in [e for e in owned if e.prefix == prefix] or [Area(prefix)]
    ]


async def _areas_written(repository: Repository, commit: Commit) -> list[Area]:
    """From the stamp, since the worker that ran a step may have had newer code than the definition."""
    stamp = read_stamp(commit.metadata)
    if not isinstance(stamp, Stamp):
        return [Area("")]
    plan = await read_plan(repository, stamp.parts) if stamp.parts else None
    return [*(part.area for part in plan.todo.values() if part.area), *plan.removed] if plan else [stamp.area]


def _landed(order: Order, commits: Sequence[Commit], location: Location) -> CommitId | None:
    for commit, stamp in stamped(commits, order.delivery.key)[:1]:
        if stamp.params_sha256 == params_digest(order.params):
            check_parent(commit, stamp.expected_head or "", location)
            return commit.id
    return None


def _past_barriers(target: Source, commits: Sequence[Commit]) -> Source:
    """A rollback that shut out an earlier attempt left an empty commit, which is nobody's advance."""
    for commit in reversed(commits):
        stamp = read_stamp(commit.metadata)
        if not isinstance(stamp, Stamp) or stamp.kind != "undo" or stamp.undoes:
            break
        target = target.at(commit.id)
    return target
