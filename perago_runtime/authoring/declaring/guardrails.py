"""Checks on a task's folder, before and after its function runs."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Literal

from perago_runtime.authoring.awaiting import run_to_end
from perago_runtime.authoring.declaring.paths import relative_path
from perago_runtime.errors import GuardrailViolation, PeragoError, TaskDefinitionError

Guardrail = Callable[[Path], object]
"""Takes the folder, and objects to it by raising."""

_EXAMPLES_SHOWN = 3


def require_file(path: str | os.PathLike[str]) -> Guardrail:
    """The folder must hold this file."""
    return _Exists("file", relative_path(path, "require_file: the path"))


def require_dir(path: str | os.PathLike[str]) -> Guardrail:
    """The folder must hold this folder."""
    return _Exists("dir", relative_path(path, "require_dir: the path"))


def require_glob(
    pattern: str | os.PathLike[str], *, min_count: int = 1, max_count: int | None = None
) -> Guardrail:
    """Between `min_count` and `max_count` paths must match. `**` crosses folders; `*` does not."""
    if not isinstance(min_count, int) or min_count < 0:
        raise TaskDefinitionError(f"require_glob: min_count={min_count!r} must be a whole number, 0 or more.")
    if max_count is not None and (not isinstance(max_count, int) or max_count < min_count):
        raise TaskDefinitionError(
            f"require_glob: max_count={max_count!r} must be a whole number, at least min_count={min_count}."
        )
    return _Matches("require_glob", _glob(pattern, "require_glob"), min_count, max_count)


def forbid_glob(pattern: str | os.PathLike[str]) -> Guardrail:
    """No path may match."""
    return _Matches("forbid_glob", _glob(pattern, "forbid_glob"), 0, 0)


def check_guardrails(folder: Path, guardrails: Iterable[Guardrail], phase: Literal["pre", "post"]) -> None:
    """Run every guardrail, and raise one `GuardrailViolation` that lists all the objections."""
    objections = [found for guardrail in guardrails if (found := _objection(guardrail, folder))]
    if objections:
        subject = "input" if phase == "pre" else "output"
        count = "a guardrail" if len(objections) == 1 else f"{len(objections)} guardrails"
        # A retry gets the same input, but may well write a different output.
        raise GuardrailViolation(
            f"The {subject} broke {count}: {'; '.join(objections)}",
            code=f"{phase}_guardrail",
            terminal=phase == "pre",
        )


def lasting_name(guardrail: Guardrail) -> str:
    """The same in any process."""
    if isinstance(guardrail, _Exists | _Matches):
        return repr(astuple(guardrail))
    return getattr(guardrail, "__qualname__", type(guardrail).__qualname__)


def _objection(guardrail: Guardrail, folder: Path) -> str | None:
    name = getattr(guardrail, "__name__", None) or repr(guardrail)
    try:
        outcome = guardrail(folder)
        if inspect.isawaitable(outcome):
            outcome = run_to_end(outcome)
    except PeragoError as error:
        return f"{name}: {error.reason}"
    except Exception as error:
        return f"{name}: {type(error).__name__}: {error}".removesuffix(": ")
    # A predicate passed by mistake must not let bad data through.
    return f"{name}: returned False" if outcome is False else None


def _glob(pattern: str | os.PathLike[str], maker: str) -> str:
    glob = relative_path(pattern, f"{maker}: the pattern")
    if any("**" in part and part != "**" for part in glob.split("/")):
        raise TaskDefinitionError(f"{maker}: in {glob!r}, '**' must be a whole part, as in '**/*.csv'.")
    return glob


@dataclass(frozen=True)
class _Exists:
    kind: Literal["file", "dir"]
    path: str

    def __repr__(self) -> str:
        return f"require_{self.kind}({self.path!r})"

    def __call__(self, folder: Path) -> None:
        target = folder / self.path
        if not target.exists():
            raise GuardrailViolation("it is missing")
        if self.kind == "file" and not target.is_file():
            raise GuardrailViolation("it is not a file")
        if self.kind == "dir" and not target.is_dir():
            raise GuardrailViolation("it is not a folder")


@dataclass(frozen=True)
class _Matches:
    maker: str
    pattern: str
    min_count: int
    max_count: int | None

    def __repr__(self) -> str:
        return f"{self.maker}({self.pattern!r})"

    def __call__(self, folder: Path) -> None:
        # Before Python 3.13, a final `**` matches only folders.
        pattern = f"{self.pattern}/*" if self.pattern.endswith("**") else self.pattern
        count = 0
        examples: list[str] = []
        for count, path in enumerate(folder.glob(pattern), start=1):
            if self.max_count is None and count >= self.min_count:
                return
            if count <= _EXAMPLES_SHOWN:
                examples.append(path.relative_to(folder).as_posix())
        if count < self.min_count:
            raise GuardrailViolation(f"found {count}, needs at least {self.min_count}")
        if self.max_count is not None and count > self.max_count:
            shown = ", ".join(sorted(examples)) + (", ..." if count > len(examples) else "")
            allowed = f"at most {self.max_count}" if self.max_count else "none"
            raise GuardrailViolation(f"found {count} ({shown}), allows {allowed}")
