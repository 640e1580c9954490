"""Printing. Users' text is never read as markup, and never reaches a terminal as an escape."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence

import typer

from perago_runtime.text import PRIVATE, printable
from perago_runtime.wording import counted, to_json
from perago_runtime.workspace.paths.keys import listed


def say(line: str) -> None:
    """A result, on stdout."""
    print(printable(line, keep="\n\t"))


def note(line: str) -> None:
    """Anything else, on stderr."""
    print(printable(line, keep="\n\t"), file=sys.stderr)


def warn(line: str) -> None:
    note(f"warning: {line}")


def warn_of_private(keys: Iterable[str], who: str) -> None:
    if private := sorted({part for key in keys for part in key.split("/") if PRIVATE.fullmatch(part)}):
        warn(f"{who} commits {', '.join(private)} too, and history keeps any secrets there for good.")


def coloured(text: str, colour: str | None) -> str:
    """One line of text for stdout, in colour where a terminal wants it."""
    text = printable(text, keep="\t")
    return typer.style(text, fg=colour) if colour and _wants_colour() else text


def print_json(value: object) -> None:
    print(to_json(value))


def others_words(count: int, deleted: bool, spared: Sequence[str]) -> str:
    """Of the files that a folder had, and the commit that was copied there has not."""
    files = counted(count, "other file")
    words = (
        f" Deleted {files}." if deleted else f" It has {files}, not in the commit: --delete removes those."
    )
    kept = f" Not copied, since --delete spares .git and .env files: {listed(spared)}."
    return words * bool(count) + kept * bool(spared)


def _wants_colour() -> bool:
    return sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
