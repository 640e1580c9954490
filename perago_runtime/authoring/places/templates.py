"""`{field}` in a task's prefix, globs and inputs, and the pattern that a map goes over."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from perago_runtime.authoring.declaring.paths import relative_path
from perago_runtime.authoring.places import globs
from perago_runtime.authoring.places.area import RESERVED, Area, reserved
from perago_runtime.authoring.places.selection import Selection
from perago_runtime.errors import TaskDefinitionError

ANY = "\0"
"""As a field's value, one that is not known. No declaration can hold it."""

_FIELD = re.compile(r"\{([^{}]*)\}")


@dataclass(frozen=True, slots=True)
class Reading:
    """An `Input`, and the parameter that gets it."""

    name: str
    path: str
    """With no slash at either end, so the root's is empty."""
    on: str | None = None
    ref: str | None = None
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    as_address: bool = False
    optional: bool = False

    @property
    def folder(self) -> Area:
        return Area(self.path and f"{self.path}/", self.include, self.exclude)

    @property
    def area(self) -> Area:
        """All that it may read, whether its path is a folder or a file."""
        return self.folder if self.include or self.exclude else Area.at(self.path)

    @property
    def pin(self) -> str | None:
        """What a run must pin for it: `repo/branch`, `repo@ref`, or `@ref` in the task's own repository."""
        return f"{(self.on or '').partition('/')[0]}@{self.ref}" if self.ref else self.on

    def __str__(self) -> str:
        return (self.path or "/") + (f" on {self.pin}" if self.pin else "")


@dataclass(frozen=True, slots=True)
class Places:
    """Where a task works, and what else it reads."""

    area: Area | None = None
    """None if it takes no folder."""
    inputs: tuple[Reading, ...] = ()

    def fields(self) -> list[str]:
        """Whatever stands in braces."""
        return list(dict.fromkeys(name for text in self._texts() for name in _FIELD.findall(text)))

    def literal_braces(self, filled: Sequence[str]) -> str | None:
        """A warning, if it has other fields than those that are filled in."""
        for name in self.fields():
            if name not in filled:
                return (
                    f"{{{name}}} names no field of its params, so it stays as it is, braces and all. "
                    "To have it filled in, declare that field in the params' type."
                )
        return None

    def filled(self, values: Mapping[str, str]) -> Places:
        """Braces that have no value stay as they are."""
        if not values:
            return self
        escaped = {name: globs.escape(value) for name, value in values.items()}

        def text(template: str, values: Mapping[str, str] = values) -> str:
            return _FIELD.sub(lambda found: values.get(found[1], found[0]), template)

        def both(of: Area | Reading) -> list[tuple[str, ...]]:
            return [tuple(text(glob, escaped) for glob in each) for each in (of.include, of.exclude)]

        def reading(of: Reading) -> Reading:
            include, exclude = both(of)
            place = text(of.path), of.on and text(of.on), of.ref and text(of.ref)
            return Reading(of.name, *place, include, exclude, of.as_address, of.optional)

        area = self.area and Area(text(self.area.prefix), *both(self.area))
        return Places(area, tuple(map(reading, self.inputs)))

    def _texts(self) -> Iterator[str]:
        if self.area:
            yield from (self.area.prefix, *self.area.include, *self.area.exclude)
        for each in self.inputs:
            yield from (each.path, each.on or "", each.ref or "", *each.include, *each.exclude)


def stand_in(name: str) -> str:
    """A value that equals no other text. Areas that meet with such values meet with any."""
    return "".join(chr(0xE000 + byte) for byte in hashlib.sha256(name.encode()).digest()[:6])


def widest(area: Area) -> Area:
    """All that it could be, whatever each `ANY` in it turns out to be."""
    known = area.prefix[: area.prefix.partition(ANY)[0].rfind("/") + 1]
    rest = globs.escape(area.prefix.removeprefix(known))
    include = [rest + glob for glob in area.include] or [rest] * bool(rest)
    exclude = [rest + glob for glob in area.exclude if ANY not in glob]
    return replace(
        area,
        prefix=known,
        include=tuple(glob.replace(ANY, "?*") for glob in include),
        exclude=tuple(glob.replace(ANY, "?*") for glob in exclude),
    )


class Pattern:
    """Such as `raw/{day}/` or `images/{set}/{name}.png`. With a final slash it matches only folders."""

    def __init__(self, text: str, exclude: Sequence[str] = ()) -> None:
        path = relative_path(text.removeprefix("/"), "over")
        pieces = _FIELD.split(path)
        self.fields = pieces[1::2]
        if problem := reserved(path) or _pattern_problem(path, self.fields):
            raise TaskDefinitionError(f"over={text!r} {problem}.")
        self.start, self._path = pieces[0], path
        self.area = widest(Area.at(_FIELD.sub(ANY, path)))
        self._left_out = Selection((), exclude)
        names = "([^/]+)".join(map(re.escape, pieces[::2]))
        self._expression = re.compile(names + ("(?=/)" if text.endswith("/") else r"(?=/|\Z)"))

    def match(self, key: str) -> tuple[str, dict[str, str]] | None:
        """The file or folder that this key is or is in, and its fields."""
        if key.startswith(RESERVED) or not (found := self._expression.match(key)):
            return None
        if self._excludes(key[: found.end() + 1]):  # A folder's path ends in a slash.
            return None
        return found[0], dict(zip(self.fields, found.groups(), strict=True))

    def leaves_out(self, values: Mapping[str, str]) -> bool:
        """Whether `exclude` covers the file, or the folder, that has these fields."""
        path = _FIELD.sub(lambda found: values.get(found[1], found[0]), self._path)
        return self._excludes(path) or self._excludes(f"{path}/")

    def _excludes(self, path: str) -> bool:
        return any(map(self._left_out.excludes, (path, path[self.start.rfind("/") + 1 :])))


def _pattern_problem(path: str, fields: list[str]) -> str | None:
    if "*" in path or not fields:
        return 'needs a {field} for each part that varies, and has no wildcards. Write it as "raw/{name}.csv"'
    if any(len(_FIELD.findall(name)) > 1 for name in path.split("/")):
        return "has two fields in one name, which could be split in several ways. Use one, and split that"
    if len(set(fields)) < len(fields) or not all(fields) or any("/" in field for field in fields):
        return "must name each of its fields, and each only once"
    return None
