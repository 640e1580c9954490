"""`perago check`, `extract` and `register`."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from perago_runtime.authoring.taskdef import definition_warnings, render_taskdef
from perago_runtime.cli.arguments import AsJson, DryRun, Embedded, Strict, Targets
from perago_runtime.cli.frame import FAILED, load_targets, open_backends
from perago_runtime.cli.output import note, print_json, say, warn
from perago_runtime.errors import PeragoError, TaskDefinitionError, UsageError
from perago_runtime.text import read_text


@dataclass(frozen=True, slots=True)
class Definitions:
    taskdefs: list[dict[str, Any]]
    warnings: list[str]

    @property
    def names(self) -> list[str]:
        return [taskdef["name"] for taskdef in self.taskdefs]


def check(targets: Targets = None, strict: Strict = False, as_json: AsJson = False) -> int:
    """Validate tasks, with no server.

    \b
    Example:
      perago check workers --strict
    """
    try:
        found, error = _definitions(targets), None
    except TaskDefinitionError as wrong:
        found, error = Definitions([], []), wrong.describe()
        note(f"error: {error}")
    ok = error is None and not (strict and found.warnings)
    if as_json:
        print_json({"ok": ok, "tasks": found.names, "warnings": found.warnings, "error": error})
    elif ok:
        say("\n".join(f"ok: {name}" for name in found.names))
    return 0 if ok else FAILED


def extract(
    output: Annotated[
        Path,
        typer.Option("-o", "--output", metavar="FILE.json|DIR", help="A file, or a folder to get one each."),
    ],
    targets: Targets = None,
    only_check: Annotated[
        bool, typer.Option("--check", help="Write nothing, and fail if a file is stale.")
    ] = False,
    strict: Strict = False,
    as_json: AsJson = False,
) -> int:
    """Write Conductor's definitions as JSON files.

    \b
    Example:
      perago extract workers -o taskdefs
    """
    taskdefs = _definitions(targets, strict=strict).taskdefs
    files: dict[Path, object]
    if output.suffix.lower() == ".json" and not output.is_dir():
        files = {output: taskdefs[0] if len(taskdefs) == 1 else taskdefs}
    else:
        files = {output / f"{quote(taskdef['name'], safe='')}.json": taskdef for taskdef in taskdefs}
    stale = [path for path, document in files.items() if not _holds(path, document)]
    for path in stale:
        if only_check:
            note(f"{path} is missing or stale. Run this again without --check.")
        else:
            _write(path, files[path])
    if as_json:
        print_json({"files": list(map(str, files)), "stale": list(map(str, stale))})
    elif not only_check:
        say("\n".join(map(str, files)))
    return FAILED if only_check and stale else 0


async def register(
    targets: Targets = None,
    dry_run: DryRun = False,
    strict: Strict = False,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> None:
    """Create or replace the definitions in Conductor.

    Runs that are under way keep the definitions that they started with.

    \b
    Example:
      perago register workers
    """
    found = _definitions(targets, strict=strict)
    async with open_backends(embedded=embedded) as backends:
        where = "Conductor" if backends.conductor_url else "the embedded back end"
        if not dry_run:
            await backends.orchestrator.register(found.taskdefs)
    if as_json:
        print_json({"tasks": found.names, "registered": not dry_run})
    else:
        say(
            "\n".join(
                f"{'would register' if dry_run else 'registered'} {name} with {where}" for name in found.names
            )
        )


def _definitions(targets: list[str] | None, *, strict: bool = False) -> Definitions:
    tasks = load_targets(targets).tasks
    found = Definitions(
        [render_taskdef(task) for task in tasks], [w for task in tasks for w in definition_warnings(task)]
    )
    for warning in found.warnings:
        warn(warning)
    if strict and found.warnings:
        raise PeragoError(
            "Nothing was done. Mend the warnings, or leave out --strict.", code="strict_warnings"
        )
    return found


def _holds(path: Path, document: object) -> bool:
    """Compared as JSON, since git or an editor may have changed the line ends."""
    try:
        return bool(json.loads(read_text(path, limit=64 * 1024 * 1024)) == document)
    except (UsageError, ValueError):
        return False


def _write(path: Path, document: object) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(document, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}. Choose another --output.") from None
