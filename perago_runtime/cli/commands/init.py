"""`perago init`."""

from __future__ import annotations

import os
import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from perago_runtime.cli.arguments import AsJson
from perago_runtime.cli.output import print_json, say
from perago_runtime.errors import UsageError

# Stored under other names, so that no tool takes them for this package's own code or settings.
_FILES = {
    "tasks.py": "tasks.py.txt",
    "test_tasks.py": "test_tasks.py.txt",
    "sample/tea.txt": "tea.txt",
    "pytest.ini": "pytest.ini.txt",
    "README.md": "README.md.txt",
    ".env.example": "env.txt",
    ".gitignore": "gitignore.txt",
}
_OPTIONAL = {"README.md", "pytest.ini", ".env.example", ".gitignore"}


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where the project goes.")] = Path(),
    as_json: AsJson = False,
) -> None:
    """Write a starter project: a task, sample data and a test.

    \b
    Example:
      perago init my-tasks
    """
    present = [name for name in _FILES if os.path.lexists(folder / name)]
    if clashes := [name for name in present if name not in _OPTIONAL]:
        raise UsageError(
            f"{folder} already has {', '.join(clashes)}. Nothing was written. Name another folder."
        )
    # A pytest.ini would hide what such a file says to pytest.
    configured = any((folder / name).exists() for name in ("pyproject.toml", "tox.ini", "setup.cfg"))
    written = [name for name in _FILES if name not in present and not (configured and name == "pytest.ini")]
    starter = resources.files("perago_runtime.cli") / "starter"
    try:
        for name in written:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes((starter / _FILES[name]).read_bytes())
    except OSError as error:
        raise UsageError(f"Cannot write to {folder}: {error.strerror}. Name another folder.") from None
    if as_json:
        print_json({"folder": str(folder), "files": written})
        return
    say(f"Wrote {', '.join(written)}.")
    if ".gitignore" in present:
        say("Your .gitignore was kept. Add .env to it, since that is where keys go.")
    if "pytest.ini" not in written:
        say("Add `-p no:conductor-agents-testing` to pytest's addopts, which saves a second on each run.")
    say("\nTry it:")
    if folder != Path():
        say(f"  cd {shlex.quote(str(folder))}")
    say("  perago run tasks.py --from sample --to out")
    say("  pytest    # after `pip install pytest`")
