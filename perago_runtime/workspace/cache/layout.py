"""The layout of PERAGO_WORKSPACE_ROOT, which any number of one user's processes may share.

attempts/REPOSITORY.SHAPE.NONCE     slots in use; `.parking` is added while one is made fit for the cache
attempts/REPOSITORY.SHAPE.COMMIT.filling     locked by whoever is downloading that commit
cache/REPOSITORY.SHAPE.TIME.BYTES.SEAL       slots at rest

Nothing with a name of another form is ever touched.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import secrets
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.errors import UsageError
from perago_runtime.workspace.cache.slot import KEPT, Slot, try_lock, unlock
from perago_runtime.workspace.paths.strays import clear_ghost, is_ghost

FAMILY = r"[a-z0-9-]+\.[0-9a-f]{16}"
PARKING = ".parking"
FILLING = ".filling"

_SLOT = re.compile(rf"{FAMILY}\.[0-9a-f]{{16}}(\{PARKING})?")
_TURN = re.compile(rf"{FAMILY}\.\w+\{FILLING}")


def family_of(repository: str, spec: WorkspaceSpec) -> str:
    """The same for all folders that would hold the same files, given the same commit."""
    shape = json.dumps([spec.key_prefix, spec.include, spec.exclude])
    return f"{repository}.{hashlib.sha256(shape.encode()).hexdigest()[:16]}"


@dataclass(frozen=True, slots=True)
class Root:
    path: Path

    @property
    def attempts(self) -> Path:
        return self.path / "attempts"

    @property
    def cache(self) -> Path:
        return self.path / "cache"

    def prepare(self) -> None:
        """Make the folders, and refuse any in which another user could plant files for our tasks."""
        try:
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            # A mounted volume often has another owner. In a place like /tmp, it means that they came first.
            if self.path.lstat().st_uid not in (0, os.geteuid()) and self.path.parent.stat().st_mode & 0o002:
                raise self._unusable("it belongs to another user")
            for folder in (self.attempts, self.cache):
                folder.mkdir(0o700, exist_ok=True)
                found = folder.lstat()
                if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid():
                    raise self._unusable(f"{folder.name!r} in it is a link, or belongs to another user")
                if found.st_mode & 0o077:  # Kubernetes opens up a volume's folders whenever it mounts it.
                    folder.chmod(0o700)
        except OSError as error:
            raise self._unusable(error.strerror or "it cannot be made") from None

    def new_name(self, family: str) -> Path:
        """Never one that was used before, so a path that an earlier function remembers leads nowhere."""
        return self.attempts / f"{family}.{secrets.token_hex(8)}"

    def new_slot(self, family: str) -> Slot:
        while True:
            (path := self.new_name(family)).mkdir()
            if slot := Slot.seize(path):  # Until it is locked, another process may take it for a leftover.
                return slot

    def in_use(self, repository: str | None = None) -> list[Path]:
        start = f"{repository}." if repository else ""
        names = (name for name in os.listdir(self.attempts) if name.startswith(start))
        return [self.attempts / name for name in names if _SLOT.fullmatch(name)]

    def clear_leftovers(self) -> None:
        """Remove what dead processes left."""
        for name in os.listdir(self.attempts):
            path = self.attempts / name
            with suppress(OSError):
                if _SLOT.fullmatch(name):
                    self._clear(path)
                elif _TURN.fullmatch(name) and (lock := try_lock(path)) is not None:
                    end_turn(path, lock)

    def _clear(self, path: Path) -> None:
        if is_ghost(path):
            clear_ghost(path, self.in_use())
        elif slot := Slot.seize(path):
            if (path / KEPT).exists():
                slot.release()
            else:
                slot.destroy()

    def _unusable(self, why: str) -> UsageError:
        return UsageError(
            f"Cannot keep tasks' folders in {self.path}: {why}. "
            "Set PERAGO_WORKSPACE_ROOT to a writable place of your own.",
            code="bad_setting",
            terminal=False,
        )


def end_turn(path: Path, lock: int) -> None:
    with suppress(OSError):
        path.unlink()
    unlock(lock)
