"""Making one commit of many that were each made from the input commit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import CommitId, Difference, MergeRefused
from perago_runtime.protocol.publishing.scratch import Scratch
from perago_runtime.protocol.publishing.staging import take


async def gather(
    scratch: Scratch, base: CommitId, commits: Sequence[CommitId], deletes: Collection[str] = ()
) -> CommitId:
    """`base` with all their changes, and without `deletes`. It is `base` itself if that changes nothing.

    Merges do the work without moving bytes. They are three-way, and can drop files, so the result is proved.
    """
    repository = scratch.repository

    async def changes(commit: CommitId) -> list[Difference]:
        return [difference async for difference in repository.diff(base, commit)]

    wanted: dict[str, tuple[str, CommitId]] = {}
    for commit, differences in zip(commits, await side_by_side(changes, commits, 4), strict=True):
        for difference in differences:
            if wanted.setdefault(difference.key, (difference.kind, commit))[1] != commit:
                raise PeragoError(
                    f"Two parts wrote {difference.key!r}. Nothing was published. Give them files of their "
                    "own.",
                    code="parts_overlap",
                    terminal=True,
                )
    merged, *rest = list(dict.fromkeys(commit for _, commit in wanted.values())) or [base]
    repairs: dict[CommitId, list[Difference]] = defaultdict(list)
    if rest:
        branch = await scratch.branch(merged)
        for commit in rest:
            with suppress(MergeRefused, Unavailable):  # Whether or not it lands, the proof will tell.
                merged = await scratch.merge(commit, branch)
        repairs = _repairs(wanted, {each.key: each.kind for each in await changes(merged)}, base)
    if not repairs and not deletes:
        return merged
    branch = await scratch.branch(merged)  # A new one, on which no merge can still be on its way.
    for source, differences in repairs.items():
        await take(repository, differences, source, branch)
    if deletes:
        await repository.delete(branch, deletes)
    return await scratch.commit(branch)


def _repairs(
    wanted: dict[str, tuple[str, CommitId]], found: dict[str, str], base: CommitId
) -> dict[CommitId, list[Difference]]:
    """By the commit to take them from. A key has two versions at most, so its kind tells which is there."""
    repairs: dict[CommitId, list[Difference]] = defaultdict(list)
    for key, (kind, commit) in wanted.items():
        if found.get(key) != kind:
            repairs[commit].append(Difference(key, "removed" if kind == "removed" else "changed"))
    for key in sorted(found.keys() - wanted.keys()):
        repairs[base].append(Difference(key, "removed" if found[key] == "added" else "changed"))
    return repairs
