"""The stamp: commit metadata that says who published a commit, and from what.

Users' histories keep stamps for ever. `docs/reference/formats.md` defines the format.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from perago_runtime.authoring.places.area import Area
from perago_runtime.ports.names import key_prefix

FORMAT = "1"
EXPECTED_HEAD = "perago.expected_head"
PUBLICATION = "perago.publication"

Kind: TypeAlias = Literal["publish", "undo", "transaction", "prepare"]
Strength: TypeAlias = Literal["hard", "soft"]

_NAMESPACE = "perago."
_NUMBERS = ("retry", "scheduled")


@dataclass(frozen=True, slots=True)
class Stamp:
    """Each field is the metadata key `perago.<field>`, left out where it is None."""

    kind: Kind
    key: str
    input_ref: str
    prefix: str
    task: str | None = None
    workflow: str | None = None
    workflow_id: str | None = None
    task_id: str | None = None
    retry: int | None = None
    scheduled: int | None = None
    worker: str | None = None
    params_sha256: str | None = None
    code: str | None = None
    """The digest of the task's source."""
    publication: str | None = None
    expected_head: str | None = None
    fence: Strength | None = None
    supersedes: str | None = None
    undoes: str | None = None
    """The ids of the commits that an undo takes back, separated by commas."""
    result: str | None = None
    traceparent: str | None = None
    include: str | None = None
    exclude: str | None = None
    """JSON lists of the globs that narrow the prefix."""
    inputs: str | None = None
    """A JSON list of what the task read besides its folder. A map's hold templates."""
    parts: str | None = None
    """For a map, the commit that holds its plan."""
    work: str | None = None
    """For an atomic run, the last commit of its private branch."""

    @property
    def area(self) -> Area:
        return Area(key_prefix(self.prefix), *(_globs(each) for each in (self.include, self.exclude)))

    def metadata(self) -> dict[str, str]:
        values = {"format": FORMAT} | {name: getattr(self, name) for name in _FIELDS}
        return {_NAMESPACE + name: str(value) for name, value in values.items() if value is not None}


@dataclass(frozen=True, slots=True)
class UnreadableStamp:
    """A stamp from a newer release, or a damaged one."""

    format: str

    def __str__(self) -> str:
        if self.format == FORMAT:
            return "a damaged stamp"
        return f"a stamp in format {self.format!r}, and this release reads format {FORMAT}"


_FIELDS = tuple(field.name for field in dataclasses.fields(Stamp))


def read_stamp(metadata: Mapping[str, str]) -> Stamp | UnreadableStamp | None:
    """None means that somebody else made the commit."""
    found = metadata.get(_NAMESPACE + "format")
    if found is None:
        return None
    if found != FORMAT:
        return UnreadableStamp(found)
    values: dict[str, Any] = {
        name: metadata[_NAMESPACE + name] for name in _FIELDS if _NAMESPACE + name in metadata
    }
    try:
        stamp = Stamp(**values | {name: int(values[name]) for name in _NUMBERS if name in values})
        result, _ = json.loads(stamp.result or "{}"), stamp.area
    except (TypeError, ValueError, RecursionError):
        return UnreadableStamp(found)
    return stamp if stamp.kind in get_args(Kind) and isinstance(result, dict) else UnreadableStamp(found)


def area_fields(area: Area) -> dict[str, Any]:
    """The reverse of `Stamp.area`."""
    globs = {name: compact_json(each) for name in ("include", "exclude") if (each := getattr(area, name))}
    return {"prefix": area.prefix.rstrip("/") or "/", **globs}


def _globs(text: str | None) -> tuple[str, ...]:
    return tuple(map(str, json.loads(text))) if text else ()


def compact_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def params_digest(params: Mapping[str, Any]) -> str:
    """The same for equal params, in whatever order their keys arrive."""
    return hashlib.sha256(json.dumps(params, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
