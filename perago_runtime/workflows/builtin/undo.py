"""Taking a step's commits back with a new one, and shutting out a merge of its that is still on its way."""

from __future__ import annotations

from collections.abc import Sequence

from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.errors import PeragoError, PublishFenceError
from perago_runtime.ports.names import short
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.stamp import Stamp
from perago_runtime.ports.store import Commit, CommitId
from perago_runtime.protocol.publishing.publish import Product
from perago_runtime.protocol.publishing.staging import Edits, Snapshot, differences, restored
from perago_runtime.protocol.publishing.survey import changed_keys
from perago_runtime.protocol.source import Source
from perago_runtime.workflows.builtin.order import Order, outcome
from perago_runtime.workflows.builtin.stamps import since, stamped, stamps
from perago_runtime.workspace.paths.keys import listed

MAX_ROUNDS = 10


async def undo(order: Order) -> Json:
    base, step = await order.source(), order.params["step"]
    for _ in range(MAX_ROUNDS):
        commits = await since(base)
        ours = stamped(commits, order.params["key"])
        if done := _undone(order, commits, [commit.id for commit, _ in ours]):
            return outcome(base.at(done))
        head = base.at(commits[0].id) if commits else base
        try:
            await (_take_back(order, head, ours) if ours else _move_head(order, head, f"step {step}"))
        except PublishFenceError as error:
            if error.code != "head_moved":
                raise
        # Look again, even after success: the step's own merge may have landed just before ours.
    raise PublishFenceError(
        f"Others kept changing {base.location} while {step} was being undone. Try again.",
        code="contended",
        terminal=False,
    )


async def shut_out(order: Order, base: Source, key: str) -> Source | None:
    """The commit that keeps a step of an ended run from ever landing. None if the step has landed."""
    commits = await since(base)
    if not stamped(commits, key) and not _undone(order, commits, []):
        head = base.at(commits[0].id) if commits else base
        await _move_head(order, head, "the publication")
        commits = await since(base)
    barrier = None if stamped(commits, key) else _undone(order, commits, [])
    return None if barrier is None else base.at(barrier)


def _undone(order: Order, commits: Sequence[Commit], ours: Sequence[str]) -> CommitId | None:
    """The commit that has done this already, perhaps for an attempt whose completion was lost."""
    for commit, stamp in stamps(commits):
        covers = set(ours) <= set((stamp.undoes or "").split(","))
        if stamp.kind == "undo" and (covers if ours else stamp.key == order.delivery.key):
            return commit.id
    return None


async def _move_head(order: Order, head: Source, what: str) -> None:
    """A late merge expects an older head, so the fence refuses it."""
    message = f"{order.run.name}: shut out {what}, which was cut off"
    publisher = order.publisher(head, Area(""), "rebase", claim=Claim(), message=message, kind="undo")
    await publisher.publish(Product(Edits(), {}))


async def _take_back(order: Order, head: Source, ours: Sequence[tuple[Commit, Stamp]]) -> None:
    repository, step = head.repository, order.params["step"]
    before, after = ours[-1][0].parents[0], ours[0][0].id
    touched = Claim((), [key for commit, _ in ours for key in await changed_keys(repository, commit)])
    # What only a superseded attempt wrote is gone already.
    touched = Claim((), [each.key for each in await differences(repository, before, after, touched)])
    to_restore = await differences(repository, head.commit, before, touched)
    # By content, so that a later step which has been undone itself does not count.
    changed_since = {each.key for each in await differences(repository, after, head.commit, touched)}
    if taken := [difference.key for difference in to_restore if difference.key in changed_since]:
        raise PeragoError(
            f"{listed(taken)} changed on {head.location} after {step} published "
            f"{short(after)}, and an undo would lose that. Nothing was changed. Put the files back as they "
            "were in that commit, or undo the step by hand.",
            code="undo_conflict",
            terminal=True,
        )
    staged = await restored(order.scratch(repository), head.commit, before, to_restore)
    undoes = ",".join(commit.id for commit, _ in ours)
    message = f"{order.run.name}: undo step {step}"
    publisher = order.publisher(
        head, ours[0][1].area, "rebase", claim=touched, message=message, kind="undo", undoes=undoes
    )
    await publisher.publish(Product(Snapshot(staged), {}))
