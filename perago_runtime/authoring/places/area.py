"""What a task owns or reads, as a set of keys."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from perago_runtime.authoring.places import globs
from perago_runtime.authoring.places.selection import Selection

ACTIONS = "_lakefs_actions/"
"""Where lakeFS keeps hooks."""
RECORDS = "_perago/"
"""Where derived tasks keep their records."""
RESERVED = (ACTIONS, RECORDS)
"""Tasks neither see nor write these."""

FEW = 8
"""So many listings cost less than one that may hold far more than is wanted."""

_selection = lru_cache(maxsize=256)(Selection)


@dataclass(frozen=True, slots=True)
class Area:
    """A folder, narrowed by globs that are relative to it."""

    prefix: str
    """What its keys start with: "" for the root, else such as "sales/"."""
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    @classmethod
    def at(cls, path: str) -> Area:
        """A file, or a folder of that name."""
        folder, slash, name = path.rpartition("/")
        return cls(folder + slash, (globs.escape(name),) if name else ())

    @property
    def selection(self) -> Selection:
        return _selection(self.include, self.exclude)

    def __contains__(self, key: str) -> bool:
        if not key.startswith(self.prefix) or key.startswith(RESERVED):
            return False
        return not (self.include or self.exclude) or key[len(self.prefix) :] in self.selection

    def __str__(self) -> str:
        shown = ", ".join(self.prefix + glob for glob in self.include) or self.prefix or "/"
        return f"{shown} but for {', '.join(self.exclude)}" if self.exclude else shown

    def starts(self) -> list[str]:
        """Each of its keys starts with one of these."""
        return [self.prefix + globs.head(glob)[0] for glob in self.include] or [self.prefix]

    def meets(self, other: Area) -> bool:
        """Whether some path could be in both."""
        if not (self.prefix.startswith(other.prefix) or other.prefix.startswith(self.prefix)):
            return False
        left_out = [*self._rooted(self.exclude), *other._rooted(other.exclude)]
        ours, theirs = (
            [glob for glob in each.patterns() if not any(globs.covers(out, glob) for out in left_out)]
            for each in (self, other)
        )
        return any(globs.meet(one, another) for one in ours for another in theirs)

    def patterns(self) -> list[str]:
        """From the root, and heedless of `exclude`."""
        return self._rooted(self.include or ["*"])

    def _rooted(self, relative: Iterable[str]) -> list[str]:
        return [globs.escape(self.prefix) + glob for glob in relative]


class Claim:
    """Any number of areas and of single keys. A key may be a record's, but never a hook's."""

    def __init__(self, areas: Iterable[Area] = (), keys: Iterable[str] = ()) -> None:
        self.areas = tuple(dict.fromkeys(areas))
        self.keys = frozenset(key for key in keys if not key.startswith(ACTIONS))
        self._by_start: dict[str, dict[str, list[Area]]] = defaultdict(dict)
        """And then by what a name in the key ends with, for parts such as `*_{name}.csv`."""
        for area in self.areas:
            for start in set(area.starts()):
                self._by_start[start].setdefault(_tail(area), []).append(area)
        self._starts: list[str] = []
        self._lengths = sorted(set(map(len, self._by_start)))
        self._tails = {len(tail) for alike in self._by_start.values() for tail in alike} - {0}

    def __contains__(self, key: str) -> bool:
        return key in self.keys or bool(self.areas_with(key))

    def areas_with(self, key: str) -> set[Area]:
        tails = ["", *(name[-length:] for length in self._tails for name in key.split("/"))]
        starts = (self._by_start.get(key[:length], {}) for length in self._lengths)
        return {area for alike in starts for tail in tails for area in alike.get(tail, ()) if key in area}

    def __str__(self) -> str:
        return str(self.areas[0]) if len(self.areas) == 1 and self.areas[0] != Area("") else "these files"

    def with_keys(self, keys: Iterable[str]) -> Claim:
        more = [key for key in keys if key not in self and not key.startswith(ACTIONS)]
        return Claim(self.areas, [*self.keys, *more]) if more else self

    def starts(self) -> list[str]:
        self._starts = self._starts or few_starts([*self._by_start, *self.keys])
        return self._starts


def reserved(path: str) -> str | None:
    """Why no task may have this path, if that is so."""
    if not f"{path}/".startswith(RESERVED):
        return None
    what = "lakeFS keeps hooks" if f"{path}/".startswith(ACTIONS) else "derived tasks keep their records"
    return f"is where {what}, which tasks may not touch"


def few_starts(starts: Iterable[str]) -> list[str]:
    """A few key prefixes that cover all of these, and of which none covers another."""
    kept: list[str] = []
    for start in sorted(starts):
        if not (kept and start.startswith(kept[-1])):
            kept.append(start)
    if len(kept) <= FEW:
        return kept
    by_top: dict[str, list[str]] = defaultdict(list)
    for start in kept:
        by_top[start[: start.find("/") + 1]].append(start)
    wider = sorted(map(os.path.commonprefix, by_top.values()))
    return few_starts(wider) if len(wider) <= FEW else [os.path.commonprefix(kept)]  # noqa: RUF071


def meetings(owned: Sequence[Area], read: Sequence[Area] = ()) -> Iterator[tuple[int, int]]:
    """Pairs of areas that meet, of which at least one is owned, by their places in both lists together."""
    areas = [*owned, *read]
    ending = cache(lambda at: _ending(areas[at]))
    open: list[tuple[str, list[int], list[int]]] = []  # Each start begins the next. Its owned and read areas.
    for start, at in sorted({(start, at) for at, area in enumerate(areas) for start in area.starts()}):
        while open and not start.startswith(open[-1][0]):
            open.pop()
        for _, owners, readers in open:
            for other in owners + readers if at < len(owned) else owners:
                if (
                    other != at
                    and not _end_apart(ending(at), ending(other))
                    and areas[at].meets(areas[other])
                ):
                    yield min(at, other), max(at, other)
        if not (open and open[-1][0] == start):
            open.append((start, [], []))
        (open[-1][1] if at < len(owned) else open[-1][2]).append(at)


def _end_apart(one: tuple[str, str], other: tuple[str, str]) -> bool:
    """A quick answer for parts such as `*_{name}.csv`, which all start alike."""
    (shape, end), (other_shape, other_end) = one, other
    return shape == other_shape and not end.endswith(other_end) and not other_end.endswith(end)


def _ending(area: Area) -> tuple[str, str]:
    """All but its last name, and the text that this ends with."""
    folder, _, name = area.patterns()[0].rpartition("/")
    return folder, _tail(area) if "." in name or "**" not in folder else ""


def _tail(area: Area) -> str:
    """What some name in each of its keys ends with, after a wildcard."""
    name = area.include[0].rpartition("/")[2] if len(area.include) == 1 else ""
    _, wildcard, tail = name.replace("?", "*").rpartition("*")
    return tail if wildcard and not {"\\", "]", "{", "}"} & set(name) else ""
