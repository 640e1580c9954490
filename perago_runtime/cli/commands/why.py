"""`perago why`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import typer

from perago_runtime.authoring.places.filling import label
from perago_runtime.cli.arguments import AsJson, Embedded, LocationArgument, Ref
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import print_json
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.wire import WorkspaceInput
from perago_runtime.protocol.source import pin
from perago_runtime.text import printable
from perago_runtime.upkeep.lineage import Lineage, Origin, lineage
from perago_runtime.wording import counted
from perago_runtime.workspace.paths.encoding import LOCALE


async def why(
    location: LocationArgument,
    path: Annotated[str, typer.Argument(metavar="PATH", help="A file or a folder, from the root.")],
    ref: Ref = None,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Say what made a file, and what made that task's inputs. It needs no Conductor.

    \b
    Example:
      perago why sales/main report/totals.csv
    """
    where = Location.parse(location)
    async with open_backends(embedded=embedded) as backends:
        source = await pin(backends, WorkspaceInput(where, ref), writes=False)
        found = await lineage(backends, where, source.commit, LOCALE.text(path))
    if as_json:
        print_json(found)
    else:
        print("\n".join(map(printable, _lines(found))))


def _lines(found: Lineage) -> Iterator[str]:
    what = f"{found.repository}/{found.path.strip('/')}" + (f" at {short(found.ref)}" if found.ref else "")
    yield (f"input {found.name}: {what}" if found.name else what) + (
        f" ({found.remark})" if found.remark else ""
    )
    for origin in found.origins:
        yield from (f"  {line}" for line in _origin(origin, found.path))
    if found.more_files:
        yield f"  and {counted(found.more_files, 'more file')}, which `perago why` explains one by one"


def _origin(origin: Origin, path: str) -> Iterator[str]:
    more = f" and {origin.file_count - 1:,} more" if origin.file_count > 1 else ""
    files = "" if origin.files == [path] else f"{origin.files[0]}{more}: "
    when = f"{short(origin.commit)}, {origin.created:%Y-%m-%d %H:%M} UTC"
    if origin.task is None:
        who = origin.committer and f", by {origin.committer}"
        yield f'{files}from commit {when}{who}: "{origin.message}"'
        return
    yield f"{files}made by {origin.task}" + (f", part {label(origin.part)}" if origin.part else "")
    yield f"  commit {when}" + (f", published in {short(origin.published_in)}" if origin.published_in else "")
    yield f"  run {origin.workflow_id} of {origin.workflow}, from {short(origin.input_ref or '')}"
    yield f"  code {short(origin.code or 'unknown')}, params {short(origin.params_sha256 or '')}"
    for each in origin.inputs:
        yield from (f"  {line}" for line in _lines(each))
