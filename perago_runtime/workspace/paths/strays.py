"""Noticing files that were written under the path of an attempt that has ended. All of this blocks.

Whatever writes there must first make that folder anew, and so leaves a *ghost*: a slot's name with no lock in
it. No system says who wrote a file. So of the attempts that were running, those with the best reason to know
the path are blamed, and where that is a tie, all of them: a retry costs less than a lost file.
"""

from __future__ import annotations

import os
import secrets
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from perago_runtime.errors import PeragoError
from perago_runtime.workspace.cache.slot import FILES
from perago_runtime.workspace.disk import remove
from perago_runtime.workspace.paths.encoding import UTF8
from perago_runtime.workspace.paths.mentions import Mentions

_WATCH = "watch"
"""In a slot, while its function runs. It lists the slots that its input mentions."""
_BLAMED = "stray"
"""A ghost's files are renamed to `stray.SUSPICION.NONCE` by the first attempt that takes the blame."""
_KEPT_SECONDS = 3600


class Watch:
    """Made just before the function runs."""

    def __init__(self, slot: Path, mentions: Mentions) -> None:
        self._slot, self.mentions = slot, mentions
        (slot / _WATCH).write_text(" ".join(mentions))
        self._began = (slot / _WATCH).stat().st_ctime_ns

    def end(self, slots: Collection[Path]) -> None:
        """Raise if this attempt is to be blamed for a ghost. `slots` are all of the root's."""
        remove(self._slot / _WATCH)
        ghosts = filter(is_ghost, {*slots, *self._mentioned()} - {self._slot})
        if strays := [stray for ghost in ghosts for stray in self._take_blame(ghost, slots)]:
            raise PeragoError(
                f"{strays[0]!r} was written into the folder of an attempt that has ended, where it would be "
                "lost. Nothing was published. That folder's absolute path was remembered in a file, the "
                "params or a variable: keep paths relative to the folder.",
                code="wrote_to_old_folder",
            )

    def _mentioned(self) -> Iterator[Path]:
        """Another worker may have had another root. Where its path begins in the text is not known."""
        roots = {lead: _roots(lead) for lead in set(self.mentions.values())}
        return (root / name for name, lead in self.mentions.items() for root in roots[lead])

    def _take_blame(self, ghost: Path, slots: Collection[Path]) -> Iterator[str]:
        ours = _suspicion(ghost, self._slot, self.mentions)
        with suppress(OSError):
            for part in os.listdir(ghost):
                written, file = _newest(ghost / part)
                if written < self._began:
                    continue
                others = [_suspicion(ghost, slot, known) for slot, known in _watching(slots, written)]
                if part.startswith(f"{_BLAMED}."):
                    others.append(int(part.split(".")[1]))
                if ours >= max(others, default=0):
                    yield file
                    if part == FILES:  # Out of the way, or a retry might find its work done.
                        (ghost / part).rename(ghost / f"{_BLAMED}.{ours}.{secrets.token_hex(4)}")


def is_ghost(slot: Path) -> bool:
    """A real slot has its lock for as long as it has anything else."""
    try:
        names = os.listdir(slot)
    except OSError:
        return False
    return bool(names) and all(name == FILES or name.startswith(f"{_BLAMED}.") for name in names)


def clear_ghost(ghost: Path, slots: Collection[Path]) -> None:
    """Once no attempt can need it as evidence. One of another root may, which only time can tell."""
    written = max(_newest(ghost)[0], ghost.stat().st_ctime_ns)
    if time.time() - written / 1e9 > _KEPT_SECONDS and not any(_watching(slots, written)):
        remove(ghost)


def _suspicion(ghost: Path, slot: Path, known: Collection[str]) -> int:
    """Highest if its input mentions the path. Next if it is of that family, whose code may remember it."""
    return 2 if ghost.name in known else int(ghost.stem == slot.stem)


def _watching(slots: Collection[Path], moment: int) -> Iterator[tuple[Path, list[str]]]:
    """The slots whose functions have been running since then, and what their inputs mention."""
    for slot in slots:
        with suppress(OSError):
            if (slot / _WATCH).stat().st_ctime_ns <= moment:
                yield slot, (slot / _WATCH).read_text().split()


def _newest(folder: Path) -> tuple[int, str]:
    """The file that was written last, and when."""
    newest = 0, ""
    for parent, _, names in os.walk(folder):
        for path in (os.path.join(parent, name) for name in names):
            with suppress(OSError):
                newest = max(newest, (os.lstat(path).st_ctime_ns, os.path.relpath(path, folder)))
    return newest


def _roots(lead: str) -> set[Path]:
    texts = {lead, unquote(lead), lead.replace("\\/", "/")}
    paths = {f"{text[at:]}attempts" for text in texts for at, char in enumerate(text) if char == "/"}
    return {Path(os.path.realpath(name)) for name in map(UTF8.name, paths) if os.path.isdir(name)}
