"""Where boxes and lines go. The templates turn that into SVG."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from perago_runtime.upkeep.history import HistoryEntry

HEIGHT, LONGEST = 64, 34
"""Of a box in pixels, and of its lines in characters."""
_GAP, _DOWN, _MARGIN = 44, HEIGHT + 16, 4


@dataclass(frozen=True, slots=True)
class Box:
    title: str
    state: str
    detail: str
    link: str | None
    after: Sequence[str] = ()
    """The keys of the boxes that lead to it."""
    caption: str | None = None
    """In place of its state's name."""

    @property
    def width(self) -> int:
        lines = (self.title, 7.7), (f"x {self.caption or self.state}", 7.2), (self.detail, 6.6)
        return 24 + round(max(110, *(min(len(text), LONGEST) * pixels for text, pixels in lines)))


class Graph:
    """From left to right. Each box must be given after those that lead to it."""

    def __init__(self, boxes: Mapping[str, Box]) -> None:
        self._boxes, self.box_height, self.longest = boxes, HEIGHT, LONGEST
        self.box_width = max((box.width for box in boxes.values()), default=0)
        columns: dict[str, int] = {}
        for key, box in boxes.items():
            columns[key] = 1 + max((columns[each] for each in box.after), default=-1)
        latest: dict[str, int] = {}
        for key, box in reversed(list(boxes.items())):  # Close to what it leads to, so that lines are short.
            columns[key] = latest.get(key, columns[key])
            latest |= {each: min(latest.get(each, columns[key]), columns[key] - 1) for each in box.after}
        rows: dict[str, float] = {}
        free: dict[int, float] = {}
        for key, box in boxes.items():
            rows[key] = max(free.get(columns[key], 0), fmean([rows[each] for each in box.after] or [0]))
            free[columns[key]] = rows[key] + 1
        self._at = {
            key: (_MARGIN + columns[key] * (self.box_width + _GAP), _MARGIN + round(rows[key] * _DOWN))
            for key in boxes
        }
        self.width = max((x for x, _ in self._at.values()), default=0) + self.box_width + _MARGIN
        self.height = max((y for _, y in self._at.values()), default=0) + HEIGHT + _MARGIN

    def boxes(self) -> Iterator[tuple[Box, int, int]]:
        return ((box, *self._at[key]) for key, box in self._boxes.items())

    def lines(self) -> list[str]:
        """As SVG paths. They meet on a rail, so that many boxes on both sides need few."""
        found: dict[str, None] = {}
        for key, box in self._boxes.items():
            x, y = self._at[key]
            rail, y = x - _GAP // 2, y + HEIGHT // 2
            starts = [
                (self._at[each][0] + self.box_width, self._at[each][1] + HEIGHT // 2) for each in box.after
            ]
            if starts:
                top, bottom = (each(y, *(level for _, level in starts)) for each in (min, max))
                found |= dict.fromkeys(f"M{start} {level}H{rail}" for start, level in starts)
                found[f"M{rail} {top}V{bottom}M{rail} {y}H{x - 1}m-7 -5l7 5l-7 5"] = None
        return list(found)


@dataclass(frozen=True, slots=True)
class Tie:
    """From a commit to the one that superseded or undid it, by their rows. Above the page, that is -1."""

    kind: str
    top: int
    bottom: int
    lane: int


def ties(entries: Sequence[HistoryEntry]) -> list[Tie]:
    rows, found = {entry.id: row for row, entry in enumerate(entries)}, list[Tie]()
    for bottom, entry in enumerate(entries):
        if later := entry.superseded_by or entry.undone_by:
            top = rows.get(later, -1)
            taken = {tie.lane for tie in found if tie.bottom >= top}
            found.append(Tie(entry.state, top, bottom, min(set(range(len(taken) + 1)) - taken)))
    return found
