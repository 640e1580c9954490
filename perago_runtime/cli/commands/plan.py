"""`perago plan`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from perago_runtime.cli.arguments import AsJson, Embedded, On, Params, Ref, Target
from perago_runtime.cli.code import open_code
from perago_runtime.cli.drawing import table
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import print_json, say
from perago_runtime.cli.params import read_params
from perago_runtime.diagnosis.forecast import Forecast, Forecaster, Outlook
from perago_runtime.ports.names import short
from perago_runtime.ports.wire import WorkspaceInput
from perago_runtime.protocol.source import pin
from perago_runtime.wording import counted
from perago_runtime.workflows.steering.program import check_params, location_for, program_of

_SHOWN = 20
_OUTCOMES = {"run": "to run", "maybe": "maybe", "remove": "to remove", "fail": "would fail"}


async def plan(
    target: Target,
    on: On = None,
    ref: Ref = None,
    params: Params = None,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Say which steps and parts would run, and why. It runs nothing, and needs no Conductor.

    \b
    Example:
      perago plan workers/daily_sales.py --on sales/main
    """
    async with open_code([target], only_one=True) as code, open_backends(embedded=embedded) as backends:
        program, given = await code.ask(program_of), read_params(params)
        location = location_for(program, on, ref, needs_on=False)
        await code.ask(check_params, given)
        source = await pin(backends, WorkspaceInput(location, ref), writes=False) if location else None
        forecaster = Forecaster(code.ask, (await code.outline()).tasks, backends, source)
        found = await forecaster.forecast(program.definition, given)
    if as_json:
        print_json(found)
        return
    say(program.name + (f" on {location} at {short(found.ref)}" if found.ref else ""))
    print("", *table([("STEP", "WOULD", "WHY"), *_rows(found.steps)], colour=True), sep="\n")
    _warn_of_files(found)


def _rows(steps: Sequence[Outlook]) -> Iterator[tuple[str, str, str]]:
    for step in steps:
        why = step.reason
        if step.total is not None:
            actions = Counter(str(part.action) for part in step.parts)
            counts = [
                f"{actions[action]:,} {words}" for action, words in _OUTCOMES.items() if actions[action]
            ]
            why = f"{counted(step.total, 'part')}: {'; '.join(filter(None, [', '.join(counts), why]))}"
        yield step.name, step.action, why
        yield from ((f"  {part.name}", part.action, part.reason) for part in step.parts[:_SHOWN])
        if len(step.parts) > _SHOWN:
            yield "  ...", "", f"and {len(step.parts) - _SHOWN:,} more, which --json lists"


def _warn_of_files(found: Forecast) -> None:
    replaced = [key for step in found.steps for each in (step, *step.parts) for key in each.replaces]
    for heading, paths in [
        ("It would replace these files, which it did not make:", replaced),
        ("These are orphans. No part owns them any more, and no run will remove them:", found.orphans),
    ]:
        if paths:
            more = [f"... and {len(paths) - _SHOWN:,} more"] * (len(paths) > _SHOWN)
            say("\n  ".join([f"\n{heading}", *(path.replace("\n", "\\n") for path in paths[:_SHOWN]), *more]))
