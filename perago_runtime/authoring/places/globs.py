"""Reasoning about globs without any files: can two match one path, and does one match all that another does?

The dialect is `selection.py`'s. A glob that matches a folder matches all that is in it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from functools import cache, lru_cache

_TOKEN = re.compile(r"\\.|\[[!^]?\]?[^\]/]*\]|.", re.DOTALL)
_PLAIN = re.compile(r"(?:\\.|[^*?\[\\])*", re.DOTALL)
_ESCAPED = re.compile(r"\\(.)", re.DOTALL)
_SOME_CHARACTERS = "".join(map(chr, range(32, 127)))


def escape(text: str) -> str:
    return re.sub(r"[*?\[\]\\]", r"\\\g<0>", text)


def head(glob: str) -> tuple[str, bool]:
    """The text that every match starts with, and whether that is all of the glob."""
    found = _PLAIN.match(glob)
    assert found is not None
    return _ESCAPED.sub(r"\1", found[0]) if "\\" in glob else found[0], found.end() == len(glob)


def meet(one: str, other: str) -> bool:
    return _meet(_names(one), _names(other), "**", _names_meet)


def covers(outer: str, inner: str) -> bool:
    """False where that cannot be shown."""
    return _covers(_names(outer, widely=True), _names(inner), "**", _name_covers)


@lru_cache(maxsize=4096)
def _names(glob: str, *, widely: bool = False) -> tuple[str, ...]:
    names = tuple(glob.split("/"))
    if names[-1] in ("", "**"):  # Only what is inside.
        return (*names[:-1], "*", "**")
    # Taken as a folder's name too, the end of `**/*.csv` would meet every other glob with `**`.
    return names if "**" in names and "." in names[-1] and not widely else (*names, "**")


def _names_meet(one: str, other: str) -> bool:
    return one == other or _meet(_TOKEN.findall(one), _TOKEN.findall(other), "*", _tokens_meet)


def _name_covers(outer: str, inner: str) -> bool:
    return _covers(_TOKEN.findall(outer), _TOKEN.findall(inner), "*", _token_covers)


def _tokens_meet(one: str, other: str) -> bool:
    candidates = _character(one) or _character(other) or _SOME_CHARACTERS + one + other
    return any(_admits(one, each) and _admits(other, each) for each in candidates)


def _token_covers(outer: str, inner: str) -> bool:
    return outer in ("?", inner) or bool((character := _character(inner)) and _admits(outer, character))


def _character(token: str) -> str | None:
    return None if token == "?" or (token[0] == "[" and len(token) > 1) else token[-1]


def _admits(token: str, character: str) -> bool:
    if (own := _character(token)) is not None:
        return own == character
    return fnmatchcase(character, re.sub(r"^\[\^", "[!", token))


def _meet(one: Sequence[str], other: Sequence[str], star: str, alike: Callable[[str, str], bool]) -> bool:
    @cache
    def rest(i: int, j: int) -> bool:
        a, b = one[i] if i < len(one) else None, other[j] if j < len(other) else None
        if star in (a, b):  # It ends here, or takes the other's next piece.
            return (a is not None and rest(i + 1, j)) or (b is not None and rest(i, j + 1))
        return a == b if a is None or b is None else alike(a, b) and rest(i + 1, j + 1)

    return rest(0, 0)


def _covers(outer: Sequence[str], inner: Sequence[str], star: str, fits: Callable[[str, str], bool]) -> bool:
    @cache
    def rest(i: int, j: int) -> bool:
        a, b = outer[i] if i < len(outer) else None, inner[j] if j < len(inner) else None
        if a == star:
            return rest(i + 1, j) or (b is not None and rest(i, j + 1))
        return a == b if a is None or b is None else b != star and fits(a, b) and rest(i + 1, j + 1)

    return rest(0, 0)
