"""Durations and cron lines, as people write them."""

from __future__ import annotations

import math
import re
from datetime import timedelta
from typing import TypeAlias

from perago_runtime.errors import TaskDefinitionError

Duration: TypeAlias = str | float | timedelta

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_LONGEST = 2**31 - 1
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
    """The line with single spaces. Conductor would accept a wrong one, and never fire."""
    fields = line.upper().split()
    if len(fields) != len(_CRON_FIELDS):
        raise _bad_cron(line, "it needs five fields: minute, hour, day of the month, month, day of the week")
    for field, (name, low, high, words) in zip(fields, _CRON_FIELDS, strict=True):
        numbers = {word: low + index for index, word in enumerate(words)}
        if not all(_is_range(part, low, high, numbers) for part in field.split(",")):
            raise _bad_cron(line, f"{field!r} is not a {name}, which goes from {low} to {high}")
    if fields[2] != "*" and fields[4] != "*":
        raise _bad_cron(line, "cron fires on either day field and Conductor only on both, so set just one")
    return " ".join(fields)


def _is_range(part: str, low: int, high: int, numbers: dict[str, int]) -> bool:
    if not (found := re.fullmatch(r"(?:\*|(\w+)(?:-(\w+))?)(?:/0*[1-9][0-9]?)?", part, re.ASCII)):
        return False
    ends = [int(end) if end.isdigit() else numbers.get(end, -1) for end in found.groups() if end]
    return all(low <= end <= high for end in ends) and ends == sorted(ends)


def _bad_cron(line: str, problem: str) -> TaskDefinitionError:
    return TaskDefinitionError(f'schedule={line!r}: {problem}. "30 2 * * MON-FRI" is 02:30 UTC on weekdays.')
