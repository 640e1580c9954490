"""The one rule for paths and globs in declarations: they stay inside the folder."""

from __future__ import annotations

import os
from pathlib import PurePath

from perago_runtime.errors import TaskDefinitionError


def relative_path(value: str | os.PathLike[str], what: str) -> str:
    """`value` with forward slashes and no final one. `what` names it in the error."""
    if not isinstance(value, str | os.PathLike):
        raise TaskDefinitionError(f"{what} must be a string or a path, not {type(value).__name__}.")
    text = value if isinstance(value, str) else PurePath(value).as_posix()
    if text.startswith("/"):
        raise TaskDefinitionError(f"{what} {text!r} must be relative to the task's folder.")
    if "\\" in text:
        raise TaskDefinitionError(f"{what} {text!r} must use forward slashes.")
    if any(character < " " or "\ud800" <= character <= "\udfff" for character in text):
        raise TaskDefinitionError(f"{what} {text!r} must not hold control characters or invalid Unicode.")
    path = text.removesuffix("/")
    if {"", ".", ".."} & set(path.split("/")):
        raise TaskDefinitionError(f"{what} {text!r} must not be empty or have an empty, '.' or '..' part.")
    return path
