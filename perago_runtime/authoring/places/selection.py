"""Which paths of a prefix a task works on."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Sequence

from perago_runtime.authoring.places.globs import head


class Selection:
    """A glob that matches a folder matches all that is in it. A folder's path ends in a slash."""

    def __init__(self, include: Sequence[str] = (), exclude: Sequence[str] = ()) -> None:
        self.include, self.exclude = tuple(include), tuple(exclude)
        self._included, self._excluded = _matcher(include), _matcher(exclude)

    def __contains__(self, path: str) -> bool:
        return self.includes(path) and not self.excludes(path)

    def includes(self, path: str) -> bool:
        return self._included is None or self._included(path)

    def excludes(self, path: str) -> bool:
        return self._excluded is not None and self._excluded(path)

    def starts(self) -> list[str]:
        """What every included path starts with one of, so that the rest need not even be listed."""
        starts: list[str] = []
        for start in sorted(head(glob)[0] for glob in self.include):
            if not start.startswith(tuple(starts)):
                starts.append(start)
        return starts or [""]


class Joint(Selection):
    """Of a whole repository, for the steps of a workflow. It leaves out what all who could see a path do."""

    def __init__(
        self,
        parts: Iterable[tuple[str, Selection]],
        also: Callable[[str], bool] = lambda path: False,
        *,
        takes_the_rest: bool = True,
    ) -> None:
        """Each folder's key prefix and selection. `also` is for files that are wanted in another way."""
        super().__init__()
        self._parts, self._also, self._takes_the_rest = list(parts), also, takes_the_rest

    def includes(self, path: str) -> bool:
        verdicts = [path[len(prefix) :] in part for prefix, part in self._parts if path.startswith(prefix)]
        return any(verdicts) or self._also(path) or (self._takes_the_rest and not verdicts)

    def excludes(self, path: str) -> bool:
        if (path.endswith("/") and any(prefix.startswith(path) for prefix, _ in self._parts)) or self._also(
            path
        ):
            return False
        above = [(prefix, part) for prefix, part in self._parts if path.startswith(prefix)]
        return bool(above) and all(part.excludes(path[len(prefix) :]) for prefix, part in above)


def _matcher(globs: Sequence[str]) -> Callable[[str], bool] | None:
    if not globs:
        return None
    heads = list(map(head, globs))
    if all(is_whole for _, is_whole in heads):  # As a map's thousands of parts have them.
        names, folders = {text for text, _ in heads}, tuple(f"{text.rstrip('/')}/" for text, _ in heads)
        return lambda path: path in names or path.startswith(folders)
    from wcmatch import glob  # Slow to import, and few tasks need it.

    expressions, _ = glob.translate(globs, flags=glob.GLOBSTAR | glob.DOTGLOB | glob.FORCEUNIX, limit=0)
    pattern = re.compile("|".join(expressions))

    @functools.lru_cache(maxsize=1024)
    def covers(folder: str) -> bool:
        return any(pattern.fullmatch(folder[: slash.end()]) for slash in re.finditer("/", folder))

    return lambda path: covers(path[: path.rfind("/") + 1]) or pattern.fullmatch(path) is not None


EVERYTHING = Selection()
