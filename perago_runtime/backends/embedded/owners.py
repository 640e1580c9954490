"""Whether the command that serves a domain is alive. It holds a lock on a file, which a kill releases."""

from __future__ import annotations

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


class Owners:
    def __init__(self, home: Path) -> None:
        self._folder = home / "owners"

    @contextmanager
    def own(self, domain: str) -> Iterator[None]:
        self._folder.mkdir(parents=True, exist_ok=True)
        draft = self._folder / f"{domain}.new"  # Nobody may find it before it is locked.
        with draft.open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            draft.rename(self._folder / f"{domain}.lock")
            yield

    def knows(self, domain: str) -> bool:
        return (self._folder / f"{domain}.lock").exists()

    def dead(self) -> list[str]:
        found = []
        for path in self._folder.glob("*.lock"):
            with suppress(OSError), path.open() as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                found.append(path.stem)
        return found

    def forget(self, domain: str) -> None:
        (self._folder / f"{domain}.lock").unlink(missing_ok=True)
