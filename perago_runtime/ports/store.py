"""The Store port: versioned files.

Besides the errors named below, any call may raise `NotFound`, `Unauthorized`, `Rejected` or
`Unavailable`. A back end bounds every call in time, and retries all of them but `merge`.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NewType, Protocol

from perago_runtime.errors import PeragoError

CommitId = NewType("CommitId", str)


@dataclass(frozen=True, slots=True)
class Commit:
    id: CommitId
    parents: tuple[CommitId, ...]
    message: str
    committer: str
    created: int
    """Seconds since the epoch."""
    metadata: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Entry:
    """An object in a commit."""

    key: str
    size: int
    checksum: str
    """An opaque version token. Equal tokens mean equal bytes; different ones prove nothing."""
    executable: bool = False
    content_type: str | None = None
    metadata: tuple[tuple[str, str], ...] = ()
    """What users have attached to it."""
    modified: float = field(default=0, compare=False)
    """When it was stored, in seconds since the epoch. It is no part of what the object is."""


@dataclass(frozen=True, slots=True)
class Difference:
    key: str
    kind: Literal["added", "changed", "removed"]


@dataclass(frozen=True, slots=True)
class LocalFile:
    """A file on this machine that is to become an object."""

    path: str
    """Not a `Path`, which for a small file takes longer to make than the file to read."""
    size: int
    executable: bool = False
    content_type: str | None = None
    metadata: tuple[tuple[str, str], ...] = ()
    modified: int | None = None
    """In nanoseconds. The upload fails if the file no longer has this time, or that size."""
    on_stored: Callable[[str, str], None] | None = field(default=None, compare=False, repr=False)
    """Told the key and the new object's checksum. It may block, and is called on any thread."""


class Labelled(bytes):
    """Bytes that are to become an object with a type and metadata."""

    content_type: str
    metadata: tuple[tuple[str, str], ...]


def size_of(file: LocalFile | bytes) -> int:
    return len(file) if isinstance(file, bytes) else file.size


class MergeRefused(PeragoError):
    """This merge request was not carried out. An earlier copy of it may have been."""

    code = "merge_refused"


class StaleHead(MergeRefused):
    """The fence refused: the head is not the expected one."""


class MergeBusy(MergeRefused):
    """The server lost too many races for the branch. Nothing is wrong with the request."""


class Repository(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def always_fenced(self) -> bool:
        """Whether `merge` enforces the expected head by itself, with no hook."""

    def address(self, commit: CommitId, path: str) -> str | None:
        """By which other tools can read a file or a folder in place, if any can."""

    async def head(self, branch: str) -> CommitId: ...

    async def resolve(self, ref: str) -> Commit:
        """The commit that a branch, a tag, or a whole or shortened id names."""

    async def is_tag(self, name: str) -> bool: ...

    def log(self, start: CommitId, *, stop_at: CommitId | None = None) -> AsyncGenerator[Commit, None]:
        """First-parent history, newest first, lazily. It includes `start` and `stop_at`."""

    async def touching(self, commits: Sequence[Commit], prefix: str) -> set[CommitId]:
        """Of up to 1,000 consecutive commits, at least those with one parent that changed a key prefix."""

    def entries(self, commit: CommitId, prefix: str = "") -> AsyncGenerator[Entry, None]:
        """The objects whose keys start with `prefix`, in byte order."""

    def diff(self, old: CommitId, new: CommitId, prefix: str = "") -> AsyncGenerator[Difference, None]:
        """Tree against tree, in byte order."""

    async def read(self, commit: CommitId, key: str, *, limit: int) -> bytes:
        """At most the first `limit` bytes of an object."""

    async def download(self, commit: CommitId, files: Mapping[str, Entry]) -> None:
        """Write each object whole, with its executable bit, to a new file in an existing folder.

        Once this has returned, raised or been cancelled, nothing more is written.

        Raises:
            OSError: A file could not be made or written.
        """

    async def upload(self, branch: str, files: Mapping[str, LocalFile | bytes]) -> dict[str, str]:
        """Returns each new object's checksum."""

    async def copy(self, source: CommitId, keys: Collection[str], branch: str) -> None:
        """Give a branch these objects as `source` has them, without moving bytes through here."""

    async def delete(self, branch: str, keys: Collection[str]) -> None:
        """A key that is absent already is no error."""

    async def commit(self, branch: str, message: str, metadata: Mapping[str, str] | None = None) -> CommitId:
        """Commit what was uploaded, copied and deleted, even if that is nothing."""

    async def merge(
        self, source: CommitId, branch: str, message: str, metadata: Mapping[str, str]
    ) -> CommitId:
        """Squash-merge, even if that changes nothing. The request is sent exactly once.

        Raises:
            StaleHead: A fence is in force, and `perago.expected_head` is not the branch's head.
            MergeRefused: Any other refusal. A stale head can also show as one of these.
            Unavailable: The outcome is unknown, and the merge may yet land.
        """

    async def create_branch(self, name: str, source: CommitId, *, hidden: bool = True) -> None:
        """Does nothing if the branch exists."""

    async def delete_branch(self, name: str) -> None:
        """Does nothing if the branch does not exist."""

    def branches(self, prefix: str = "") -> AsyncGenerator[str, None]:
        """Names, hidden branches included."""

    async def is_protected(self, branch: str) -> bool: ...

    async def protect(self, branch: str) -> bool:
        """Allow only merges into a branch, keeping all other rules. Says whether a rule was added."""


class Store(Protocol):
    def repository(self, name: str) -> Repository:
        """A handle. Whether the repository exists shows at its first use."""

    async def check(self) -> str:
        """Prove that the store answers and accepts our keys, and return its version."""

    async def close(self) -> None: ...
