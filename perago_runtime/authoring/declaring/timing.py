"""Durations and cron lines, as people write them."""

from __future__ import annotations

import calendar
import math
import re
from datetime import timedelta
from typing import TypeAlias

from perago_runtime.errors import TaskDefinitionError

Duration: TypeAlias = str | float | timedelta

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_LONGEST = 2**31 - 1
_LEAP_YEAR = 2028
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_CRON_FIELDS = (
    ("minute", 0, 59, ()),
    ("hour", 0, 23, ()),
    ("day of the month", 1, 31, ()),
    ("month", 1, 12, _MONTHS),
    ("day of the week", 0, 7, _DAYS),
)


def parse_seconds(text: str) -> float | None:
    """Such as `90s`, `1.5h` or `7d`. None if it is no duration."""
    found = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?([smhd]?)", text.strip())
    return float(found[1]) * _UNITS[found[2]] if found else None


def whole_seconds(duration: object, what: str) -> int:
    """Rounded up, since Conductor counts in seconds."""
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    seconds = parse_seconds(seconds) if isinstance(seconds, str) else seconds
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 < seconds <= _LONGEST:
        raise TaskDefinitionError(
            f"{what}={duration!r} is not a duration above zero. "
            'Write seconds, a timedelta, or text such as "90s", "15m", "2h" or "1d".'
        )
    return math.ceil(seconds)


def check_cron(line: str) -> str:
    """The line on which Conductor fires when cron would. It would accept a wrong one, and never fire."""
    fields = line.upper().split()
    if len(fields) != len(_CRON_FIELDS):
        raise _bad_cron(line, "it needs five fields: minute, hour, day of the month, month, day of the week")
    for index, (name, low, high, _) in enumerate(_CRON_FIELDS):
        if not _values(fields, index):
            raise _bad_cron(line, f"{fields[index]!r} is not a {name}, which goes from {low} to {high}")
    if fields[2] != "*" and fields[4] != "*":
        raise _bad_cron(line, "cron fires on either day field and Conductor only on both, so set just one")
    # Conductor's week starts on Monday, so it would count steps and ranges from another day.
    if fields[4] != "*" and ("/" in fields[4] or 0 in _values(fields, 4)):
        fields[4] = ",".join(_DAYS[day] for day in sorted(_values(fields, 4)))
    return " ".join(fields)


def never_fires(line: str) -> bool:
    """Such as on the 30th of February. The line has passed `check_cron`."""
    days, months = (_values(line.split(), index) for index in (2, 3))
    return all(min(days) > calendar.monthrange(_LEAP_YEAR, month)[1] for month in months)


def _values(fields: list[str], index: int) -> set[int]:
    """Those that a field stands for, with Sunday as 0. Empty if it is wrong."""
    _, low, high, words = _CRON_FIELDS[index]
    numbers, is_week = {word: low + at for at, word in enumerate(words)}, words is _DAYS
    values: set[int] = set()
    for part in fields[index].split(","):
        if not (
            found := re.fullmatch(r"(?:\*|(\w{1,9})(?:-(\w{1,9}))?)(?:/0*([1-9][0-9]?))?", part, re.ASCII)
        ):
            return set()
        ends = [int(end) if end.isdigit() else numbers.get(end, -1) for end in found.groups()[:2] if end]
        if not all(low <= end <= high for end in ends):
            return set()
        first = ends[0] if ends else low
        last = ends[-1] if len(ends) == 2 or (ends and not found[3]) else high - is_week
        if is_week and last < first:
            first, last = (0, last) if first == 7 else (first, last + 7)
        if last < first:
            return set()
        values.update(each % 7 if is_week else each for each in range(first, last + 1, int(found[3] or 1)))
    return values


def _bad_cron(line: str, problem: str) -> TaskDefinitionError:
    return TaskDefinitionError(f'schedule={line!r}: {problem}. "30 2 * * MON-FRI" is 02:30 UTC on weekdays.')
