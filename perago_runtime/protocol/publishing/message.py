"""What a person sees of a publication in lakeFS's own tools."""

from __future__ import annotations

from perago_runtime.ports.names import key_prefix, short
from perago_runtime.ports.stamp import Stamp
from perago_runtime.protocol.publishing.classify import Intent
from perago_runtime.protocol.publishing.staging import Change, Edits
from perago_runtime.wording import counted

LINK = "::lakefs::Conductor::url[url:ui]"
"""lakeFS's web UI shows metadata of this shape as an "Open Conductor UI" button."""


def summary(change: Change, prefix: str) -> str:
    where = f" in {key_prefix(prefix)}" if key_prefix(prefix) else ""
    return ((counts(change) or "no change") if isinstance(change, Edits) else change.words) + where


def counts(edits: Edits) -> str:
    return tally("file", write=len(edits.writes), delete=len(edits.deletes))


def tally(noun: str, **verbs: int) -> str:
    return ", ".join(f"{verb} {counted(count, noun)}" for verb, count in verbs.items() if count)


def commit_message(intent: Intent, stamp: Stamp, what: str) -> str:
    subject = intent.message or (f"{stamp.task}: {what}" if stamp.task else what[:1].upper() + what[1:])
    lines = [f"Made from {short(stamp.input_ref)}."]
    if stamp.workflow_id:
        lines.append(f"Attempt {(stamp.retry or 0) + 1} in run {stamp.workflow_id} of {stamp.workflow}.")
    if stamp.supersedes:
        lines.append(f"Supersedes {short(stamp.supersedes)}, from an earlier attempt at this step.")
    return subject + "\n\n" + "\n".join(lines)


def commit_metadata(intent: Intent, stamp: Stamp) -> dict[str, str]:
    return stamp.metadata() | ({LINK: intent.link} if intent.link else {})
