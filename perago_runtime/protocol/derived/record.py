"""The record of a derived area: this code, these params and these inputs gave these files and this result.

Users' repositories keep records for ever. `docs/reference/formats.md` defines the format.
"""

from __future__ import annotations

import json
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from typing import Any, Literal

from pydantic import TypeAdapter

from perago_runtime.authoring.places.area import RECORDS, Area
from perago_runtime.authoring.places.filling import digest
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import Entry, Labelled
from perago_runtime.protocol.derived.listing import Listing

FORMAT = 1
UNKNOWN = "unknown"
"""In place of a digest, where an object has no checksum. It is never taken to be equal."""

_COPY = "perago-record"
"""The object metadata that repeats it, after the object's size, so that a listing reads many at once."""
_LONGEST_COPY = 980
_LONGEST = 16 * 1024 * 1024


@dataclass(frozen=True, slots=True)
class Record:
    format: Literal[1]
    owns: Area
    code: str
    params: str
    inputs: dict[str, str]
    files: str
    task: str = field(default="", compare=False)
    values: dict[str, str] = field(default_factory=dict, compare=False)
    map: str | None = None
    """Which map may remove the area."""
    result: dict[str, Any] | None = None
    """None only in a copy that has no room for it."""

    def stored(self) -> Labelled:
        stored = Labelled((text := _json(self)).encode())
        copies = (each for each in (text, _json(replace(self, result=None))) if len(each) <= _LONGEST_COPY)
        stored.content_type = "application/json"
        stored.metadata = tuple((_COPY, f"{len(stored)} {copy}") for copy in copies)[:1]
        return stored


@dataclass(frozen=True, slots=True)
class Unreadable:
    key: str
    format: int | None = None
    """None if it is damaged, rather than newer."""

    def refuse_if_newer(self) -> None:
        if self.format:
            raise PeragoError(
                f"The record {self.key} has format {self.format}, and this release reads format {FORMAT}. "
                "Nothing was changed. Upgrade perago-runtime.",
                code="unknown_format",
                terminal=True,
            )


def record_key(area: Area) -> str:
    return (
        f"{records_in(area.prefix)}{digest([area.prefix, sorted(area.include), sorted(area.exclude)])}.json"
    )


def records_in(prefix: str) -> str:
    """What the keys of one folder's own records start with."""
    return f"{RECORDS}{prefix}@"


def contents(entries: Iterable[Entry], *more: object) -> str:
    """A digest of objects, which are in the order of their keys. Empty ones are alike under any checksum."""
    rows = [(entry.key, entry.size, entry.size and entry.checksum, entry.executable) for entry in entries]
    return UNKNOWN if any(row[2] == "" for row in rows) else digest([rows, *more])


async def records_under(listing: Listing, start: str, but: Container[str] = ()) -> list[Record | Unreadable]:
    """Perhaps without their results."""
    await listing.load([start])
    entries = [entry for entry in listing.under(start) if entry.key not in but]
    return list((await read_records(listing, entries, with_results=False)).values())


async def read_records(
    listing: Listing, entries: Sequence[Entry], *, with_results: bool
) -> dict[str, Record | Unreadable]:
    found: dict[str, Record | Unreadable] = {}
    for entry in entries:
        size, _, copy = dict(entry.metadata).get(_COPY, "").partition(" ")
        record = _parse(entry.key, copy) if size == str(entry.size) else None
        if isinstance(record, Record) and not (with_results and record.result is None):
            found[entry.key] = record

    async def read(key: str) -> None:
        record = _parse(key, await listing.repository.read(listing.commit, key, limit=_LONGEST))
        found[key] = Unreadable(key) if isinstance(record, Record) and record.result is None else record

    await side_by_side(read, [entry.key for entry in entries if entry.key not in found])
    return found


def _parse(key: str, text: str | bytes) -> Record | Unreadable:
    with suppress(ValueError):
        record = _adapter().validate_json(text)
        return record if record_key(record.owns) == key else Unreadable(key)
    with suppress(ValueError, TypeError, LookupError, OverflowError, RecursionError):
        if (format := int(json.loads(text)["format"])) > FORMAT:
            return Unreadable(key, format)
    return Unreadable(key)


def _json(record: Record) -> str:
    fields = {name: getattr(record, name) for name in record.__slots__} | {"owns": asdict(record.owns)}
    return json.dumps({name: v for name, v in fields.items() if v is not None}, separators=(",", ":"))


@cache
def _adapter() -> TypeAdapter[Record]:
    return TypeAdapter(Record)
