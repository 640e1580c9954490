"""Putting keys on a file system that may not keep every name apart."""

from __future__ import annotations

import errno
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from perago_runtime.workspace.paths.keys import unusable

_MERGED = "is changed by this file system, or taken for another name that differs only in case or accents"
_BY_ERRNO = {
    **dict.fromkeys((errno.EEXIST, errno.EISDIR, errno.ENOTDIR), _MERGED),
    errno.ENAMETOOLONG: "is too long for this file system",
    errno.EILSEQ: "has a character that this file system refuses",
}


@contextmanager
def naming_refusals(root: Path, prefix: str) -> Iterator[None]:
    """Where the file system refuses a name, fail with the key."""
    try:
        yield
    except OSError as error:
        path = str(error.filename)
        if error.errno in _BY_ERRNO and path.startswith(f"{root}/"):
            raise unusable({prefix + path.removeprefix(f"{root}/"): _BY_ERRNO[error.errno]}) from None
        raise


def make_folders(root: Path, folders: Collection[str]) -> None:
    for folder in sorted(folders):
        os.mkdir(f"{root}/{folder}")


def check_names(root: Path, prefix: str, paths: Iterable[str]) -> None:
    """Fail unless each path is there under its very own name. Else it would be published as deleted."""
    wanted = defaultdict(set)
    for path in paths:
        folder, slash, name = path.removesuffix("/").rpartition("/")
        wanted[folder + slash].add(name)
    lost = [
        folder + name for folder in wanted for name in wanted[folder].difference(os.listdir(root / folder))
    ]
    if lost:
        raise unusable({prefix + path: _MERGED for path in lost})
