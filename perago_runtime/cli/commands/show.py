"""`perago show` and `checkout`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from perago_runtime.cli.arguments import AsJson, Delete, Embedded, LocationArgument, Ref
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import coloured, others_words, print_json, say
from perago_runtime.ports.names import Location, key_prefix, short
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.text import printable
from perago_runtime.upkeep.inspection import FileChange, Inspection, facts_of, inspect_commit
from perago_runtime.wording import counted
from perago_runtime.workspace.copying import copy_out
from perago_runtime.workspace.paths.encoding import LOCALE

_MOST_FILES = 200
_DIFF_COLOURS = {"+": "green", "-": "red", "@": "cyan"}


async def show(
    location: LocationArgument,
    commit: Annotated[str, typer.Argument(metavar="COMMIT", help="A commit id, or its start.")],
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Explain a commit: who made it, and what it changed.

    Where one attempt superseded another, it also shows what the later one did differently.

    \b
    Example:
      perago show sales/main 3f2a91c0
    """
    where = Location.parse(location)
    async with open_backends(embedded=embedded) as backends:
        repository, orchestrator = (
            backends.repository(where.repository),
            backends.orchestrator_for(where.repository),
        )
        found = await inspect_commit(repository, where, commit, orchestrator, LogObserver())
    if as_json:
        print_json(found.to_json())
    else:
        _print_inspection(found)


async def checkout(
    location: LocationArgument,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the files go.")],
    ref: Ref = None,
    prefix: Annotated[str, typer.Option(help="Only this folder of the repository.")] = "/",
    delete: Delete = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Copy a commit's files into a folder.

    Files of the same names are replaced. --delete makes the folder equal, but spares .git and .env.

    \b
    Example:
      perago checkout sales/main lost-attempt --ref 3f2a91c0
    """
    where = Location.parse(location)
    async with open_backends(embedded=embedded) as backends:
        repository = backends.repository(where.repository)
        commit = (await repository.resolve(ref)).id if ref else await repository.head(where.branch)
        start, ours = key_prefix(LOCALE.text(prefix)), backends.settings.ours
        copied = await copy_out(repository, commit, start, folder, delete=delete, spare=ours)
    if as_json:
        print_json({"ref": commit, "files": copied.files, "deleted" if delete else "others": copied.others})
    else:
        say(
            f"Copied {counted(copied.files, 'file')} of {short(commit)} to "
            f"{folder}.{others_words(copied.others, delete, copied.spared)}"
        )


def _print_inspection(found: Inspection) -> None:
    entry = found.entry
    print(coloured(f"commit {entry.id}", "yellow"))
    for label, value in facts_of(entry, found.stamp):
        print(f"{label + ':':12}{printable(value)}")
    say("\n" + "\n".join(f"    {line}".rstrip() for line in entry.message.split("\n")))
    say(f"\nIt changed {counted(len(found.files), 'file')}{':' if found.files else '.'}")
    print_changes(found.files)
    if comparison := found.comparison:
        pair = f"{short(comparison.successor)} superseded {short(comparison.superseded)}"
        say(f"\n{pair}, and " + ("did this differently:" if comparison.files else "made the same files."))
        print_changes(comparison.files)


def print_changes(changes: Sequence[FileChange]) -> None:
    for change in changes[:_MOST_FILES]:
        print(f"  {change.change:8} {printable(change.path)}")
    if len(changes) > _MOST_FILES:
        print(f"  ... and {len(changes) - _MOST_FILES:,} more, which --json lists")
    for diff in filter(None, (change.diff for change in changes)):
        print()
        for line in diff.removesuffix("\n").split("\n"):
            print(coloured(line, _DIFF_COLOURS.get(line[:1])))
