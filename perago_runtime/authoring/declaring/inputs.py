"""What a task reads besides its own folder."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

from perago_runtime.authoring.declaring.paths import relative_path
from perago_runtime.authoring.places.area import reserved
from perago_runtime.errors import TaskDefinitionError


@dataclass(frozen=True, init=False)
class Input:
    """A folder or a file to read, as in `raw: Annotated[Path, Input("raw/{day}")]`.

    The parameter's type says what it gets: `Path` a copy on the disk, and `str` an address with nothing
    downloaded. Add `| None` to get None where nothing is there.

    Attributes:
        path: From the root of the repository. `{field}` stands for a field of the params.
        on: A `repository/branch` to read from. By default, it is the commit that the task starts from.
        ref: A commit or a tag to read, in place of the head.
        include: Globs, relative to the folder, of the only files to read.
        exclude: Globs of files to leave out.
    """

    path: str
    on: str | None
    ref: str | None
    include: tuple[str, ...]
    exclude: tuple[str, ...]

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        on: str | None = None,
        ref: str | None = None,
        include: Sequence[str] = (),
        exclude: Sequence[str] = (),
    ) -> None:
        vars(self).update(
            path=repository_path(path, "Input"),
            on=_location(on),
            ref=_ref(ref),
            include=checked_globs(include, "Input: include"),
            exclude=checked_globs(exclude, "Input: exclude"),
        )


def repository_path(path: object, what: str) -> str:
    """With no slash at either end."""
    if not isinstance(path, str | os.PathLike):
        raise TaskDefinitionError(f"{what} takes a path in the repository, not {path!r}.")
    text = (path if isinstance(path, str) else PurePath(path).as_posix()).strip("/")
    if "://" in text:
        raise TaskDefinitionError(f'{what}: {text!r} must be a path. Say where it is with on="repo/branch".')
    if problem := reserved(text):
        raise TaskDefinitionError(f"{what}: {text!r} {problem}.")
    return text and relative_path(text, f"{what}: the path")


def checked_globs(globs: Sequence[str], what: str) -> tuple[str, ...]:
    if not isinstance(globs, list | tuple) or not all(isinstance(glob, str) for glob in globs):
        raise TaskDefinitionError(f'{what} takes a list of globs, such as ["*.csv"], not {globs!r}.')
    for glob in globs:
        relative_path(glob, f"{what}: the glob")
    return tuple(globs)


def _location(on: object) -> str | None:
    if on is None:
        return None
    if isinstance(on, str) and (found := re.fullmatch(r"(?:lakefs://)?([a-z0-9{][\w{}-]*/[\w{}-]+)/?", on)):
        return found[1]
    raise TaskDefinitionError(f'Input: on={on!r} is not a location. Write it as "finance/main".')


def _ref(ref: object) -> str | None:
    if ref is None or (isinstance(ref, str) and ref.strip() and ref.isprintable()):
        return ref
    raise TaskDefinitionError(f"Input: ref={ref!r} must name a commit or a tag.")
