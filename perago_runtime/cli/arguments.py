"""Arguments that several commands take."""

from __future__ import annotations

from typing import Annotated

import typer

from perago_runtime.authoring.declaring.timing import parse_seconds
from perago_runtime.errors import UsageError

_TARGET = "pkg.module or path/file.py, either with :name, or a package or folder."

Target = Annotated[str, typer.Argument(metavar="TARGET", help=_TARGET, show_default=False)]
Targets = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[TARGET]...", help=f"{_TARGET} Default: the installed perago.tasks entry points."
    ),
]
LocationArgument = Annotated[str, typer.Argument(metavar="LOCATION", help="REPOSITORY/BRANCH.")]
RunId = Annotated[str, typer.Argument(metavar="ID", help="A run's id, or its first characters.")]
Wait = Annotated[bool, typer.Option("--wait", help="Wait for the end, and print the result.")]
On = Annotated[str | None, typer.Option("--on", metavar="LOCATION", help="The REPOSITORY/BRANCH to work on.")]
Ref = Annotated[str | None, typer.Option("--ref", help="A commit or tag. Default: the head.")]
Params = Annotated[
    str | None,
    typer.Option("--params", metavar="JSON|@FILE", help="A JSON object, or a .json, .yaml or .toml file."),
]
Domain = Annotated[str | None, typer.Option("--domain", metavar="NAME", help="A Conductor task domain.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Embedded = Annotated[
    bool, typer.Option("--embedded", help="Use the embedded back end, whatever is configured.")
]
Force = Annotated[bool, typer.Option("--force", help="Run derived work even if it is up to date.")]
ForceSteps = Annotated[
    list[str] | None,
    typer.Option("--force-step", metavar="STEP", help="The same for one step. May be repeated."),
]
AllowEmpty = Annotated[
    bool, typer.Option("--allow-empty", help="Let a map that matches nothing remove all its earlier files.")
]
Labels = Annotated[
    list[str] | None,
    typer.Option("--label", metavar="K=V", help="Text for the steps and their commits. May be repeated."),
]
Delete = Annotated[bool, typer.Option("--delete", help="Delete the folder's files that the commit lacks.")]
Strict = Annotated[bool, typer.Option("--strict", help="Fail on warnings.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be done, and do nothing.")]


def read_labels(arguments: list[str] | None) -> dict[str, str]:
    labels: dict[str, str] = {}
    for name, equals, value in (each.partition("=") for each in arguments or ()):
        if not equals or name in labels:
            problem = "is given twice" if equals else "has no value. Write it as team=sales"
            raise UsageError(f"--label {name} {problem}.")
        labels[name] = value
    return labels


def seconds(text: str) -> float:
    if (found := parse_seconds(text)) is not None:
        return found
    raise UsageError(f"{text!r} is not a duration. Write a number and a unit, such as 90s, 15m, 24h or 7d.")
