"""`perago put`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from perago_runtime.authoring.declaring.inputs import repository_path
from perago_runtime.authoring.places.area import Area, Claim
from perago_runtime.cli.arguments import AsJson, DryRun, Embedded, LocationArgument
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import print_json, say, warn_of_private
from perago_runtime.errors import TaskDefinitionError, UsageError
from perago_runtime.ports.names import Location, key_prefix, short
from perago_runtime.ports.wire import storable
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.telemetry.logs import CommandObserver
from perago_runtime.wording import counted
from perago_runtime.workspace.paths.encoding import LOCALE
from perago_runtime.workspace.sending import sending


async def put(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A file, or a folder whose files to send.")
    ],
    location: LocationArgument,
    prefix: Annotated[
        str, typer.Option(metavar="FOLDER", help="The folder of the repository to put it in.")
    ] = "/",
    delete: Annotated[
        bool, typer.Option("--delete", help="Remove what SOURCE lacks under the prefix.")
    ] = False,
    allow_empty: Annotated[
        bool, typer.Option("--allow-empty", help="Let --delete remove all that the prefix has.")
    ] = False,
    message: Annotated[
        str | None, typer.Option("-m", "--message", metavar="TEXT", help="For the commit.")
    ] = None,
    follow_links: Annotated[bool, typer.Option("--follow-links", help="Send what links lead to.")] = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Commit a file or a folder to a branch, protected or not.

    It downloads nothing, sends only what differs, and lands beside others unless they changed the same files.

    \b
    Example:
      perago put exports/2026-03-02 sales/main --prefix raw/2026-03-02
    """
    where, folder = Location.parse(location), _folder(prefix)
    async with open_backends(embedded=embedded) as backends:
        head, settings = await Source.newest(backends, where), backends.settings
        found = await sending(
            source,
            head,
            folder,
            delete=delete,
            follow_links=follow_links,
            skip=settings.ours,
            downloads=False,
        )
        edits, commit = found.edits, head.commit
        if edits.deletes and not (found.stay or allow_empty):
            raise UsageError(
                f"{source} has none of the files under {folder or '/'}, so --delete would remove all "
                f"{len(edits.deletes):,}. Nothing was changed. If that is meant, add --allow-empty."
            )
        warn_of_private(edits.writes, "put")
        counts = {"written": len(edits.writes), "deleted": len(edits.deletes), "same": found.same}
        if not dry_run:
            name = LOCALE.text(source.resolve().name)
            commit = await publish_unattended(
                head,
                edits,
                fence=HeadFence(settings.fence),
                observer=CommandObserver(),
                area=Area(folder),
                claim=Claim((), [*edits.writes, *edits.deletes]),
                message=storable(message or f"Put {name} in {folder or '/'}"),
                on_advance="rebase",
            )
    if as_json:
        print_json({"ref": commit, **counts, "dry_run": dry_run})
    elif not edits:
        say(f"{where} has {counted(found.same, 'file')} of {source} already. Nothing was committed.")
    else:
        words = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
        say(
            f"Would commit to {where}: {words}."
            if dry_run
            else f"Committed {short(commit)} to {where}: {words}."
        )


def _folder(prefix: str) -> str:
    try:
        return key_prefix(repository_path(LOCALE.text(prefix), "--prefix"))
    except TaskDefinitionError as error:
        raise UsageError(error.reason) from None
