"""How a repository's own actions fare beside publications, which are merges from private branches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

import yaml

from perago_runtime.authoring.places.area import ACTIONS
from perago_runtime.backends.lakefs.globs import action_matches
from perago_runtime.diagnosis.finding import Finding
from perago_runtime.ports.hook import HOOK_KEY
from perago_runtime.ports.names import Location
from perago_runtime.ports.private_branches import PREFIX, PrivateBranch, Purpose
from perago_runtime.ports.store import Repository
from perago_runtime.protocol.publishing.head_fence import list_actions
from perago_runtime.settings import read_yaml

PRIVATE_BRANCHES = [PrivateBranch(purpose, "0a1b", 1_800_000_000).name for purpose in get_args(Purpose)]
"""A name of each kind."""

_MAX_BYTES = 1024 * 1024
_INSTEAD = {"prepare-commit": "pre-merge", "pre-commit": "pre-merge", "post-commit": "post-merge"}
_ON_PRIVATE_BRANCHES = {
    "prepare-commit": "can change or refuse staged work",
    "pre-commit": "can refuse staged work",
    "post-commit": "acts on work that may never be published",
    "pre-merge": "also judges probes and unpublished work",
    "post-merge": "acts on work that may never be published",
    "pre-create-branch": "can refuse them",
    "post-create-branch": "runs for every attempt",
    "pre-delete-branch": "can keep them from being deleted",
    "post-delete-branch": "runs for every attempt",
}


@dataclass(frozen=True, slots=True)
class _Action:
    title: str
    events: dict[str, list[str]]
    """Each with its patterns for branches. None at all means every branch."""
    hooks: object
    knows_us: bool

    def runs(self, event: str, branch: str) -> bool:
        return event in self.events and any(action_matches(p, branch) for p in self.events[event] or ["*"])


async def check_actions(repository: Repository, location: Location) -> list[Finding]:
    """One finding for each thing to mend."""
    head = await repository.head(location.branch)
    actions, findings = [], []
    for entry in await list_actions(repository, head):
        if entry.key == HOOK_KEY:
            continue
        try:
            actions.append(_parse(entry.key, await repository.read(head, entry.key, limit=_MAX_BYTES)))
        except (yaml.YAMLError, ValueError, LookupError, TypeError, AttributeError):
            detail = (
                f"{entry.key} is not an action that lakeFS can load, so it fails commits and merges. "
                f"Mend it, or move it out of {ACTIONS}."
            )
            findings.append(Finding("actions", "failed", detail))
    for action in actions:
        findings += [Finding("actions", "warning", text) for text in _troubles(action, actions, location)]
    return findings


def _parse(key: str, content: bytes) -> _Action:
    if "/" in key.removeprefix(ACTIONS):
        raise ValueError("lakeFS takes a folder there for a file")
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    document = read_yaml(text)
    events = {event: (on or {}).get("branches") or [] for event, on in document["on"].items()}
    for patterns in events.values():
        if not isinstance(patterns, list):
            raise TypeError("branches")
        for pattern in patterns:
            action_matches(pattern, "")
    return _Action(f"The action {document['name']!r} ({key})", events, document.get("hooks"), PREFIX in text)


def _troubles(action: _Action, all_actions: list[_Action], location: Location) -> Iterator[str]:
    branch, twins = location.branch, [each for each in all_actions if each.hooks == action.hooks]
    for event, instead in _INSTEAD.items():
        if action.runs(event, branch) and not any(twin.runs(instead, branch) for twin in twins):
            yield (
                f"{action.title} is bypassed: its {event} never runs for a publication to {location}, "
                f"which is a merge. Add `{instead}: {{branches: [{branch}]}}` under its `on`."
            )
    for event, patterns in action.events.items():
        if any("{" in pattern for pattern in patterns):
            yield f"{action.title} has braces under {event}, where they match no branch. List each one."
    seen = [
        f"its {event} {effect}"
        for event, effect in _ON_PRIVATE_BRANCHES.items()
        if any(action.runs(event, name) for name in PRIVATE_BRANCHES)
    ]
    if seen and not action.knows_us:
        listing = f"list the branches that it is for, as in `branches: [{branch}]`"
        skipping = f"let it skip names that start with {PREFIX!r}"
        # A rule for new branches is there to see them all.
        fix = skipping if "pre-create-branch" in action.events else f"{listing}, or {skipping}"
        yield (
            f"{action.title} also runs on our private branches: {', and '.join(seen)}. To stop that, {fix}."
        )
