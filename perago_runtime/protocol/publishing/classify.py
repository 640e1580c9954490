"""What to do about the commits that a branch gained since our input. Pure: values in, a plan out."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from perago_runtime.authoring.places.area import Claim
from perago_runtime.errors import PeragoError, PublishFenceError, StaleAttempt
from perago_runtime.ports.directions import OnAdvance
from perago_runtime.ports.names import Location, key_prefix, short
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.stamp import Stamp, UnreadableStamp, read_stamp
from perago_runtime.ports.store import Commit, CommitId


@dataclass(frozen=True, slots=True)
class Intent:
    """What somebody wants to publish, and where."""

    location: Location
    stamp: Stamp
    """Who publishes, and from what. The fields that depend on the head are filled in later."""
    on_retry: Literal["supersede", "reuse"] = "supersede"
    on_advance: OnAdvance = "fail"
    retry_of: str | None = None
    """The task id of the attempt just before this one."""
    message: str | None = None
    link: str | None = None
    claim: Claim | None = None
    """What to rewrite, where that is not just the stamp's area."""

    @property
    def base(self) -> CommitId:
        return CommitId(self.stamp.input_ref)


@dataclass(frozen=True, slots=True)
class Publish:
    """Put our work on the head, in place of any earlier attempt's."""

    supersedes: CommitId | None
    claim: Claim
    """What we rewrite: our own, and whatever else an earlier attempt changed."""


@dataclass(frozen=True, slots=True)
class Reuse:
    """An earlier attempt published this very work, and recorded its result."""

    commit: CommitId
    result: Json
    settled: bool
    """No attempt came between that one and us, so no merge of this step can be on its way."""


Plan: TypeAlias = Publish | Reuse


@dataclass(frozen=True, slots=True)
class Advance:
    """The first-parent commits after the input, up to the head, newest first and sorted by author."""

    ours: Sequence[tuple[Commit, Stamp]]
    others: Sequence[Commit]
    head: CommitId


def sort_out(commits: Sequence[Commit], intent: Intent) -> Advance:
    ours, others = [], []
    for commit in commits:
        stamp = read_stamp(commit.metadata)
        if isinstance(stamp, UnreadableStamp):
            raise PublishFenceError(
                f"Commit {short(commit.id)} on {intent.location} has {stamp}. Nothing was published. "
                f"Upgrade perago-runtime on this worker, or {_start_again(intent, commits[0].id)}.",
                code="unknown_format",
            )
        if stamp is not None and stamp.key == intent.stamp.key:
            ours.append((commit, stamp))
        else:
            others.append(commit)
    return Advance(ours, others, commits[0].id if commits else intent.base)


def classify(advance: Advance, claim: Claim, overlapping: Sequence[Commit], intent: Intent) -> Plan:
    """Decide, or raise. Where several rules apply, one that refuses wins.

    `overlapping` are those of the others' commits that touch `claim`.
    """
    if any(_is_later(stamp, intent.stamp) for _, stamp in advance.ours):
        raise StaleAttempt("A later attempt at this step has published.")
    for commit, stamp in advance.ours:  # Its own attempt may have died before it could check.
        if stamp.expected_head is not None:
            check_parent(commit, stamp.expected_head, intent.location)
    if strangers := [commit for commit in advance.others if not _may_follow(commit, intent)]:
        raise _head_moved(replace(advance, others=strangers), intent)
    if overlapping:
        raise _overlap(overlapping, claim, advance, intent)
    if not advance.ours:
        return Publish(None, claim)

    commit, stamp = advance.ours[0]
    if stamp.result is not None and _is_same_work(stamp, intent):
        settled = stamp.task_id in (intent.stamp.task_id, intent.retry_of)
        return Reuse(commit.id, json.loads(stamp.result), settled)
    if twin := _twin(advance, intent):
        raise PeragoError(
            f"This task id was delivered twice, or rerun, and has already published {short(twin.id)} to "
            f"{intent.location}. That delivery may yet complete, so only a retry may supersede its commit.",
            code="twin_delivery",
        )
    return Publish(commit.id, claim)


def check_parent(commit: Commit, expected_head: str, location: Location) -> None:
    """Raise if a publication landed on another head than the one that it was made for."""
    if commit.parents != (expected_head,):
        raise PublishFenceError(
            f"Commit {commit.id} landed on {location} after {', '.join(map(short, commit.parents))} "
            f"instead of {short(expected_head)}: the fence did not stop a race, and lakeFS merged both "
            "writers' work. Check the files with `perago show`, revert the commit if they are wrong, "
            f"and run `perago prepare {location}`.",
            code="fence_breached",
        )


def _may_follow(commit: Commit, intent: Intent) -> bool:
    if intent.on_advance == "siblings":
        stamp = read_stamp(commit.metadata)
        return isinstance(stamp, Stamp) and stamp.workflow_id == intent.stamp.workflow_id
    return intent.on_advance == "rebase"


def _is_later(theirs: Stamp, ours: Stamp) -> bool:
    return (theirs.scheduled or 0) > (ours.scheduled or 0)


def _is_same_work(theirs: Stamp, intent: Intent) -> bool:
    ours = intent.stamp
    return intent.on_retry == "reuse" and (
        (theirs.input_ref, theirs.area, theirs.params_sha256)
        == (ours.input_ref, ours.area, ours.params_sha256)
    )


def _twin(advance: Advance, intent: Intent) -> Commit | None:
    return next((commit for commit, stamp in advance.ours if stamp.task_id == intent.stamp.task_id), None)


def _head_moved(advance: Advance, intent: Intent) -> PublishFenceError:
    scope = key_prefix(intent.stamp.prefix)
    rebase = f', or set on_advance="rebase" if others stay out of {scope}' if scope else ""
    return PublishFenceError(
        f"{intent.location} moved from {short(intent.base)} to {short(advance.head)} "
        f"({_listed(advance.others)}). {_what_stays(advance)} "
        f"To go on, {_start_again(intent, advance.head)}{rebase}."
    )


def _overlap(commits: Sequence[Commit], claim: Claim, advance: Advance, intent: Intent) -> PublishFenceError:
    return PublishFenceError(
        f"Others changed {claim} on {intent.location} after "
        f"{short(intent.base)} ({_listed(commits)}), so this work rests on old data. "
        f"{_what_stays(advance)} To go on, {_start_again(intent, advance.head)}."
    )


def _what_stays(advance: Advance) -> str:
    if advance.ours:
        return f"An earlier attempt's commit {short(advance.ours[0][0].id)} stays, and none was added."
    return "Nothing was published."


def _listed(commits: Sequence[Commit]) -> str:
    named = [f'{short(c.id)} by "{c.committer[:24]}": "{_subject(c)}"' for c in commits[:2]]
    more = f" and {len(commits) - 2} more" if len(commits) > 2 else ""
    return ", ".join(named) + more


def _subject(commit: Commit) -> str:
    return commit.message.partition("\n")[0][:48]


def _start_again(intent: Intent, head: CommitId) -> str:
    return f"start a new {'workflow' if intent.stamp.workflow_id else 'transaction'} from {short(head)}"
