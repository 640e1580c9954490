"""What whoever started a run asked of all its steps: the key `perago` of the run's own input."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from perago_runtime.errors import NotFound, UsageError
from perago_runtime.ports.directions import FORMAT, KEY, write_directions
from perago_runtime.ports.orchestrator import Orchestrator, Run
from perago_runtime.ports.payloads import if_readable
from perago_runtime.text import printable

LONGEST_TEXT = 256
"""In characters, of a run's key, a label's name and a label's value."""
MOST_LABELS = 32
_OURS = ("perago.", "::lakefs::")


@dataclass(frozen=True, slots=True)
class Wishes:
    force: bool | Sequence[str] = False
    """Whether derived work is done even if it is up to date, or the references of the steps where it is."""
    allow_empty: bool = False
    pins: Mapping[str, str] = field(default_factory=dict)
    key: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)
    """The values in a lone task's templates, to name the run by. Unlike its params, they hold no secret."""

    @classmethod
    def of(cls, run: Run) -> Wishes:
        given = if_readable(run.input).get(KEY)
        if not isinstance(given, Mapping):
            return cls()
        return cls(**{each.name: given[each.name] for each in fields(cls) if given.get(each.name)})

    def checked(self) -> Wishes:
        if self.key is not None:
            _check_text(self.key, "A run's key", may_be_empty=False)
        if not isinstance(self.labels, Mapping) or len(self.labels) > MOST_LABELS:
            raise UsageError(f"Labels are a mapping of text to text, with at most {MOST_LABELS} entries.")
        for name, value in self.labels.items():
            _check_text(name, "A label's name", may_be_empty=False)
            _check_text(value, f"The label {name!r}", may_be_empty=True)
            if name.startswith(_OURS):
                raise UsageError(f"A label's name may not start with {' or '.join(_OURS)}, as {name!r} does.")
        return replace(self, labels=dict(self.labels))

    def forces(self, reference: str) -> bool:
        return self.force if isinstance(self.force, bool) else reference in self.force

    def input(self) -> dict[str, Any]:
        given = {name: value for name, value in asdict(self).items() if value}
        return write_directions(FORMAT, **given) if given else {}


NO_WISHES = Wishes()


async def wishes_of(run: Run, orchestrator: Orchestrator) -> Wishes:
    """A follow-up has the labels of the run that it follows."""
    if ".follow_up." in run.name and run.correlation:
        with suppress(NotFound):
            followed = await orchestrator.run(run.correlation)
            return Wishes(labels=(await wishes_of(followed, orchestrator)).labels)
    return Wishes.of(run)


def _check_text(text: object, what: str, *, may_be_empty: bool) -> None:
    if not isinstance(text, str):
        raise UsageError(f"{what} must be text, not {type(text).__name__}.")
    if not (text or may_be_empty) or len(text) > LONGEST_TEXT:
        limits = f"{'at most' if may_be_empty else '1 to'} {LONGEST_TEXT}"
        raise UsageError(f"{what} must have {limits} characters. It has {len(text):,}.")
    if printable(text) != text:
        raise UsageError(f"{what} must be UTF-8 with no control characters, and is {text!r}.")
