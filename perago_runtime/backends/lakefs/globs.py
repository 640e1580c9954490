"""lakeFS's two dialects of patterns for branch names. A malformed pattern raises `ValueError`."""

from __future__ import annotations

import re

_PIECE = re.compile(r"\\.|\[(?:\\.|[^\]\\])*\]|\*+|.", re.DOTALL)
_RANGE = re.compile(r"\\?(.)(?:-\\?(.))?", re.DOTALL)


def rule_matches(pattern: str, branch: str) -> bool:
    """A protection rule: `*`, `?`, `[abc]`, `[!a-c]`, `{a,b}` and `\\`, as in Go's gobwas/glob."""
    return _matches(pattern, branch, negation="!", braces=True)


def action_matches(pattern: str, branch: str) -> bool:
    """An action's `branches`, as in Go's `path.Match`: no braces, and `[^a-c]` for the negation."""
    return _matches(pattern, branch, negation="^", braces=False)


def _matches(pattern: str, branch: str, *, negation: str, braces: bool) -> bool:
    regex, depth = "", 0
    for piece in _PIECE.findall(pattern):
        if braces and (piece == "{" or (depth and piece in ",}")):
            regex += {"{": "(?:", ",": "|", "}": ")"}[piece]
            depth += {"{": 1, ",": 0, "}": -1}[piece]
        elif piece[0] == "[":
            regex += _one_of(piece[1:-1], negation, one_range=braces)
        else:
            regex += ".*" if piece[0] == "*" else "." if piece == "?" else re.escape(piece[-1])
    return re.fullmatch(regex + ")" * depth, branch) is not None


def _one_of(inside: str, negation: str, *, one_range: bool) -> str:
    listed = inside.removeprefix(negation)
    if one_range and listed[1:2] != "-":  # Then a dash further on stands for itself.
        ranges = [(char, "") for char in re.findall(r"\\?(.)", listed, re.DOTALL)]
    else:
        ranges = _RANGE.findall(listed)
    if not ranges or any(high and (high < low or (one_range and len(ranges) > 1)) for low, high in ranges):
        raise ValueError(inside)
    members = "".join(f"{re.escape(low)}-{re.escape(high or low)}" for low, high in ranges)
    return f"[{'' if listed == inside else '^'}{members}]"
