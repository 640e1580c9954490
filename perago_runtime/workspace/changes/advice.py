"""What an author is told about a folder that was published, but perhaps not as meant."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping

from perago_runtime.ports.observer import Observer
from perago_runtime.workspace.changes.scan import Scan
from perago_runtime.workspace.paths.keys import is_marker, listed
from perago_runtime.workspace.paths.mentions import mentions_in

_LOOKED_INTO = 5
_GONE = "That folder is gone when the attempt ends, and every attempt has another."


def ignored_in(found: Scan) -> dict[str, str]:
    """What the scan passed over. The first few folders come with one of their files."""
    text, ignored = found.spelling.text, {}
    for place, path in enumerate(sorted(found.ignored)):
        ignored[text(path)] = ""
        if is_marker(path) and place < _LOOKED_INTO:
            files = (f"{parent}/{min(names)}" for parent, _, names in os.walk(found.root / path) if names)
            if file := next(files, None):
                ignored[text(path)] = f"with {text(os.path.relpath(file, found.root))!r}"
    return ignored


def left_out(observer: Observer, ignored: dict[str, str], empty: Iterable[str], *, changed: bool) -> None:
    if ignored and changed:  # Scratch files beside real output are what `exclude` is for.
        observer.event("ignored", paths=listed(ignored))
    elif ignored:
        observer.event(
            "only_ignored",
            advice=f"`exclude` ignored all that the function wrote: {listed(ignored)}. "
            "If that is its output, take it out of `exclude`.",
        )
    if folders := list(empty):
        observer.event(
            "empty_folders",
            advice=f"empty folders are not published, so later tasks will not find {listed(folders)}. "
            "If they need them, set keep_empty=True.",
        )


def path_in_files(observer: Observer, files: Iterable[str]) -> None:
    observer.event(
        "folder_path_in_file",
        advice=f"the folder's absolute path is written in {listed(files)}. {_GONE} "
        "If anything will follow that path, store it relative to the folder.",
    )


def path_in_result(observer: Observer, result: object, slot: str) -> None:
    fields = result.items() if isinstance(result, Mapping) else ()
    names = {f"result.{name}" for name, value in fields if slot in mentions_in([name, value])}
    observer.event(
        "folder_path_in_result",
        advice=f"the folder's absolute path is in {listed(names)}. {_GONE} "
        "Return a relative path, such as file.relative_to(path).",
    )


def path_in_failure(observer: Observer) -> None:
    observer.event(
        "old_folder_path",
        advice=f"the error names a path in another attempt's folder. {_GONE} "
        "Whatever stored that path, in a file, a result or a variable, must keep it relative to the folder.",
    )
