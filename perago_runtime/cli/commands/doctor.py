"""`perago doctor`."""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import Annotated

import typer

from perago_runtime.backends.choose import Backends
from perago_runtime.cli.arguments import AsJson, Embedded, On
from perago_runtime.cli.code import open_code
from perago_runtime.cli.commands.definitions import read_definitions
from perago_runtime.cli.frame import FAILED
from perago_runtime.cli.output import coloured, print_json
from perago_runtime.diagnosis import diagnose
from perago_runtime.diagnosis.finding import Finding
from perago_runtime.errors import UsageError
from perago_runtime.ports.names import Location
from perago_runtime.settings import load_settings
from perago_runtime.text import printable
from perago_runtime.workflows.definitions import Definitions

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


async def doctor(
    targets: Annotated[
        list[str] | None, typer.Argument(metavar="[TARGET]...", help="Tasks whose definitions to compare.")
    ] = None,
    on: On = None,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> int:
    """Check the settings, the servers and a branch, and say how to mend each fault.

    \b
    Example:
      perago doctor workers --on sales/main
    """
    findings = []
    async for finding in _findings(targets, Location.parse(on) if on else None, embedded=embedded):
        findings.append(finding)
        if not as_json:
            status = coloured(f"{finding.status:7}", _COLOURS.get(finding.status))
            print(f"{status}  {finding.check:11}  {printable(finding.detail)}", flush=True)
    ok = all(finding.status != "failed" for finding in findings)
    if as_json:
        print_json({"ok": ok, "checks": findings})
    return 0 if ok else FAILED


async def _findings(
    targets: list[str] | None, location: Location | None, *, embedded: bool
) -> AsyncIterator[Finding]:
    async with open_code(targets) as code:
        found = await read_definitions(code) if targets else Definitions()
    try:
        settings = load_settings(embedded=embedded)
    except UsageError as error:
        yield Finding("settings", "failed", error.reason)
        return
    async with Backends(settings, embedded=embedded) as backends:
        async for finding in diagnose(backends, location, found):
            yield finding
