"""What a page is made from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from perago_runtime.backends.choose import Backends
from perago_runtime.errors import UsageError
from perago_runtime.ports.names import Location
from perago_runtime.workflows.runs.attention import Attention


@dataclass(frozen=True, slots=True)
class Asked:
    backends: Backends
    attention: Attention
    given: Mapping[str, str]
    """The address's named parts, and its query."""
    is_a_page: bool
    """If not, only the JSON is wanted."""

    @property
    def location(self) -> Location:
        return Location.parse(f"{self.given['repository']}/{self.given['branch']}")

    def number(self, name: str, default: int, most: int) -> int:
        text = self.given.get(name) or str(default)
        if not (text.isascii() and text.isdecimal() and len(text) < 10 and 1 <= int(text) <= most):
            raise UsageError(f"{name} must be a number from 1 to {most:,}.")
        return int(text)

    def choice(self, name: str, choices: Sequence[str]) -> str | None:
        if (text := self.given.get(name) or None) not in (None, *choices):
            raise UsageError(f"There is no {name} {text!r}. Choose from: {', '.join(choices)}.")
        return text


@dataclass(frozen=True, slots=True)
class View:
    json: object
    """As the command prints it."""
    values: Mapping[str, object]
    """For the template."""
