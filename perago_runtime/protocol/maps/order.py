"""What a workflow asks of a map, and the parts that this comes to."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import aclosing
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from perago_runtime.authoring.places.area import RECORDS, Area, Claim
from perago_runtime.authoring.places.filling import digest
from perago_runtime.authoring.places.templates import Pattern, Places
from perago_runtime.errors import PeragoError, TaskInputError
from perago_runtime.ports.directions import OnAdvance
from perago_runtime.ports.orchestrator import TaskRecord
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.wire import read_params
from perago_runtime.protocol.derived.listing import Listing
from perago_runtime.protocol.derived.record import Record, records_under

MAX_PARTS = 100_000


class MapOrder(BaseModel):
    """The params of a map's lead. `taskdef` has the controls of each part."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    step: str
    task: str
    taskdef: dict[str, Any]
    params: dict[str, Any] | None = None
    pattern: str | None = None
    exclude: tuple[str, ...] = ()
    over: Any = None
    field: str | None = None
    """The name for each member of `over`, where those are plain values."""
    on_error: Literal["fail", "skip"] = "fail"
    on_advance: OnAdvance = "fail"
    max_parallel: int | None = None
    results: bool = False

    def listed(self) -> list[dict[str, Any]]:
        """Each part's fields, where it goes over a list."""
        if not isinstance(self.over, list):
            raise _invalid(
                f"over= must give a list, and gave {'null' if self.over is None else 'something else'}."
            )
        _check_count(len(self.over), "The list has")
        if self.field:
            return [{self.field: value} for value in self.over]
        if (
            at := next((at for at, each in enumerate(self.over) if not isinstance(each, Mapping)), None)
        ) is not None:
            raise _invalid(f'over[{at}] is not an object. For plain values, write over={{"field": LIST}}.')
        return list(self.over)

    async def matched(self, listing: Listing, task: TaskOutline) -> list[dict[str, Any]]:
        """The same for a pattern, in the order of the matched paths. What it lists is kept."""
        pattern, found = Pattern(self.pattern or "", self.exclude), {}
        owned = Places(task.places.area if task.is_derived else None)
        common = {
            name: str(value) for name, value in (self.params or {}).items() if type(value) in (str, int)
        }
        start = (owned.area.prefix if owned.area else "").partition("{")[0]

        made = Claim(
            await self._recorded(listing, task) if owned.area and task.reach.meets(pattern.area) else ()
        )

        def is_output(key: str, fields: dict[str, str]) -> bool:
            """What a part has made must neither keep it alive, nor become a part."""
            return key.startswith(start) and (
                key in made or key in (owned.filled(common | fields).area or ())
            )

        async with aclosing(listing.stream(pattern.start)) as entries:
            async for entry in entries:
                if (match := pattern.match(entry.key)) and not is_output(entry.key, match[1]):
                    found[match[0]] = match[1]
                    _check_count(len(found), f"{self.pattern!r} matches")
        return [found[path] for path in sorted(found)]

    def mark(self, task: TaskOutline) -> str:
        """What the `map` of its records starts with."""
        template = task.places.area
        assert template is not None
        return digest([self.pattern, template.prefix, template.include, template.exclude])

    async def _recorded(self, listing: Listing, task: TaskOutline) -> list[Area]:
        found, mark = await records_under(listing, RECORDS + task.reach.prefix), self.mark(task)
        return [r.owns for r in found if isinstance(r, Record) and (r.map or "").startswith(mark)]


def is_a_lead(task: TaskRecord) -> bool:
    return task.name.startswith("perago.") and read_params(task).get("op") == "map"


def _check_count(count: int, what: str) -> None:
    if count > MAX_PARTS:
        raise PeragoError(
            f"{what} more than {MAX_PARTS:,} parts, which is the limit for a map. Nothing has run. "
            "Make the parts larger, such as folders in place of files, or use several maps.",
            code="too_many_parts",
            terminal=True,
        )


def _invalid(reason: str) -> TaskInputError:
    return TaskInputError(reason, code="invalid_params")
