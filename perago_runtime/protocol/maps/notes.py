"""What a batch has done, as it tells Conductor. A note is true by itself, whoever wrote it and whenever."""

from __future__ import annotations

import zlib
from collections.abc import Collection
from itertools import accumulate, pairwise
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer

from perago_runtime.ports.wire import storable

SHOWN = 5
"""How many failed parts are named."""


def pack(parts: Collection[int]) -> str:
    """Short, and one word to Conductor's index, even for 100,000 parts."""
    steps = (str(later - earlier) for earlier, later in pairwise([0, *sorted(parts)]))
    return zlib.compress(" ".join(steps).encode()).hex()


def _unpack(packed: object) -> object:
    if not isinstance(packed, str):
        return packed
    return set(accumulate(map(int, zlib.decompress(bytes.fromhex(packed)).split())))


Parts = Annotated[set[int], BeforeValidator(_unpack), PlainSerializer(pack)]
"""Parts, each by its place among all of the map's."""


class Document(BaseModel):
    model_config = ConfigDict(defer_build=True)

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)


class Failure(Document):
    part: int
    label: str
    reason: str
    task_id: str | None = None
    """The batch whose log has more."""


class Progress(Document):
    done: Parts = set()
    commit: str | None = None
    """The input commit with the work of just those parts."""
    code: str | None = None
    """The identity of the code that did all of them. None if there were several."""
    source: str | None = None
    """That code's digest, for the stamp."""
    results: dict[int, dict[str, Any]] = {}
    failed: Parts = set()
    failures: list[Failure] = []
    again: Parts = set()
    """Those that failed in this pass, and get another."""
    retry: int = 0
    """The number of this pass."""
    failing_since: int | None = None
    trouble: Failure | None = None
    """The first of those in `again`, or in the pass before, for `status` and `replay`."""

    def fail(self, part: int, label: str, reason: str, task_id: str | None = None) -> bool:
        """Says whether it is among the few that are named."""
        self.failed.add(part)
        if is_named := len(self.failures) < SHOWN:
            self.failures.append(_failure(part, label, reason, task_id))
        return is_named

    def put_off(self, part: int, label: str, reason: str, task_id: str) -> bool:
        """Until the next pass. Says whether it is the one that is named."""
        if is_named := not self.again:
            self.trouble = _failure(part, label, reason, task_id)
        self.again.add(part)
        return is_named


def _failure(part: int, label: str, reason: str, task_id: str | None) -> Failure:
    words = reason if len(reason) <= 400 else f"{reason[:250]} ... {reason[-145:]}"
    return Failure(part=part, label=storable(label), reason=storable(words), task_id=task_id)


class BatchOrder(Document):
    """A batch's directions. They hold none of the user's text, which Conductor would evaluate."""

    run: str
    lead: str
    """The id of the task whose input says what the map is."""
    plan: str | None = None
    number: int
    parts: Parts
