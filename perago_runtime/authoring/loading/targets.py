"""From a TARGET on the command line to the modules that it names."""

from __future__ import annotations

import asyncio
import importlib
import os
import pkgutil
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from itertools import islice
from pathlib import Path
from types import ModuleType

from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.authoring.loading.importing import import_file, prefer
from perago_runtime.authoring.tracebacks import user_traceback
from perago_runtime.errors import TaskDefinitionError, UsageError

_SKIPPED_FOLDERS = (".*", "test", "tests", "__pycache__", "venv", "site-packages", "node_modules")
_TESTS = ("test_*.py", "*_test.py", "tests.py", "conftest.py")
_SCRIPTS = ("__main__.py", "setup.py", "noxfile.py")
_SKIPPED_FILES = (".*", *_TESTS, *_SCRIPTS)
_MOST_SEARCHED = 5000


def split_target(target: str) -> tuple[str, str | None]:
    """The place, and the name after the colon if there is one. Both may hold colons of their own."""
    if os.path.exists(target) or ":" not in target:
        return target, None
    splits = [(target[:at], target[at + 1 :]) for at, character in enumerate(target) if character == ":"]
    return next((split for split in splits if os.path.isfile(split[0])), splits[0])


def from_here(targets: Iterable[str]) -> Iterator[str]:
    """Each as it was meant when the first was given, though importing one may change the directory."""
    here = os.getcwd()
    for target, is_path in [(each, os.path.exists(split_target(each)[0])) for each in targets]:
        yield os.path.join(here, target) if is_path and os.getcwd() != here else target


def import_place(place: str) -> list[ModuleType]:
    """Import a file, a dotted module, or everything in a folder or package."""
    if place.endswith(".py") and os.path.isfile(place):
        with _importing(place):
            return [import_file(Path(place))]
    if os.path.isdir(place) and (files := list(_python_files(Path(place)))):
        return [module for file in from_here(map(str, files)) for module in import_place(file)]
    if place.endswith(".py") or not all(part.replace("-", "_").isidentifier() for part in place.split(".")):
        raise _unknown(place)
    prefer(Path.cwd())
    module = _import_dotted(place)
    return [module, *map(_import_dotted, _submodule_names(module))]


def file_declaring(task: str) -> str:
    """The one file under the current directory that looks as if it did. None is imported to find out."""
    module, _, function = task.partition(".")
    named = re.compile(rf"""\bname\s*=\s*["']{re.escape(task)}["']""")
    by_default = re.compile(rf"\bdef {re.escape(function or 'task')}\(")
    computed = re.compile(r"""\btask\([^)]*\bname\s*=\s*(?!["'][^"']*["']\s*[,)])\S""")
    found, possible = [], []
    for file in islice(_python_files(Path()), _MOST_SEARCHED):
        with suppress(OSError):
            text = file.read_text(errors="replace") if file.is_file() else ""
            if ("@task" in text and named.search(text)) or (file.stem == module and by_default.search(text)):
                found.append(str(file))
            elif computed.search(text):
                possible.append(str(file))
    found = found or possible
    if len(found) != 1:
        seen = f"It could be in {' or '.join(found[:3])}" if found else "No file here seems to declare it"
        raise UsageError(f"The task is {task}. {seen}. Name its file or module.", code="unknown_target")
    return found[0]


def _import_dotted(name: str) -> ModuleType:
    with _importing(name):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise  # The module is there, and something that it imports is not.
            missing = error.name or name
    raise _unknown(name, missing)


def _submodule_names(package: ModuleType) -> Iterator[str]:
    for folder in map(Path, vars(package).get("__path__", ())):
        for file in _python_files(folder):
            parts = file.relative_to(folder).with_suffix("").parts
            if not any("." in part for part in parts):
                yield ".".join([package.__name__, *parts]).removesuffix(".__init__")


def _python_files(folder: Path) -> Iterator[Path]:
    """In a fixed order, without tests, scripts that act on import, and other people's code."""
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(
            name
            for name in folders
            if not _matches(name, _SKIPPED_FOLDERS) and not _is_environment(Path(parent, name))
        )
        for name in sorted(files):
            if name.endswith(".py") and not _matches(name, _SKIPPED_FILES):
                yield Path(parent, name)


def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatch(name, pattern) for pattern in patterns)


def _is_environment(folder: Path) -> bool:
    return os.path.exists(folder / "pyvenv.cfg") or os.path.exists(folder / "conda-meta")


@contextmanager
def _importing(place: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit, asyncio.CancelledError) as error:
        if isinstance(error, TaskDefinitionError):  # Ours, and whole: it needs only a place.
            place_shown = user_traceback(error).rpartition(f"\n{type(error).__module__}.")[0]
            raise TaskDefinitionError(f"{error.reason}\n{place_shown}".rstrip(), code=error.code) from None
        # The gist comes first, because a reason may be cut short.
        gist = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise TaskDefinitionError(
            f"{place} could not be imported. {gist}\n{user_traceback(error).rstrip()}", code="import_failed"
        ) from None


def _unknown(place: str, missing_module: str | None = None) -> UsageError:
    if os.path.isdir(place):
        return UsageError(f"The folder {place!r} holds no task modules.", code="unknown_target")
    folder = os.path.dirname(place.rstrip("/"))
    entries = os.listdir(folder or ".") if os.access(os.path.join(folder, "."), os.R_OK) else []
    choices = {os.path.join(folder, name) for name in entries if name.endswith(".py") or "." not in name}
    if missing_module:
        parent, dot, _ = missing_module.rpartition(".")
        path = vars(importlib.import_module(parent)).get("__path__", []) if parent else [os.getcwd()]
        rest = place.removeprefix(missing_module)
        choices |= {f"{parent}{dot}{module.name}{rest}" for module in pkgutil.iter_modules(path)}
    hint = did_you_mean(place, choices - {place})
    return UsageError(
        f"There is no Python file, folder or module {place!r}."
        + (hint or " A target is pkg.module, path/file.py, either with :name, or a package or folder."),
        code="unknown_target",
    )
