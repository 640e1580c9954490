"""Where data lives, and lakeFS's rules for naming it. Both stores enforce the same rules."""

from __future__ import annotations

import re
from dataclasses import dataclass

from perago_runtime.errors import TaskInputError, UsageError

MAX_KEY_BYTES = 1024

_REPOSITORY = re.compile(r"[a-z0-9][a-z0-9-]{2,62}")
_BRANCH = re.compile(r"\w[-\w]*", re.ASCII)


@dataclass(frozen=True, slots=True)
class Location:
    repository: str
    branch: str

    def __post_init__(self) -> None:
        check_repository(self.repository)
        check_branch(self.branch)

    def __str__(self) -> str:
        return f"{self.repository}/{self.branch}"

    @classmethod
    def parse(cls, text: str) -> Location:
        parts = text.removeprefix("lakefs://").removesuffix("/").split("/")
        if len(parts) != 2:
            raise UsageError(f"{text!r} is not a location. Write REPOSITORY/BRANCH, such as sales/main.")
        try:
            return cls(*parts)
        except TaskInputError as error:
            raise UsageError(error.reason) from None


def check_repository(name: str) -> None:
    if not _REPOSITORY.fullmatch(name):
        raise TaskInputError(
            f"{name!r} cannot name a repository. "
            "Use 3 to 63 lower-case letters, digits and dashes, with no dash first."
        )


def check_branch(name: str) -> None:
    if not _BRANCH.fullmatch(name):
        raise TaskInputError(
            f"{name!r} cannot name a branch. Use ASCII letters, digits, '_' and '-', with no dash first."
        )


def key_prefix(prefix: str) -> str:
    """What the keys in a prefix start with. A prefix is a folder: `data` does not include `data2/`."""
    folder = prefix.strip("/")
    return f"{folder}/" if folder else ""


def short(commit: str) -> str:
    return commit[:8]
