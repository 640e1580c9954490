"""What a task asks of its folder and of the built-in metrics."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath
from typing import Literal, Self

from pydantic import ValidationInfo, field_validator, model_validator

from perago_runtime.authoring.declaring.guardrails import Guardrail
from perago_runtime.authoring.declaring.options import Options
from perago_runtime.authoring.declaring.paths import relative_path
from perago_runtime.authoring.places.area import Area, reserved
from perago_runtime.authoring.places.globs import covers


class WorkspaceSpec(Options):
    """The part of a repository that a task works on, and the rules for publishing it.

    Attributes:
        prefix: The repository folder that becomes the task's `path`. "/" is the root. Here and in the
            globs, `{field}` stands for that field of the params.
        pre: Guardrails on the input. A violation fails the task for good.
        post: Guardrails on the output. A violation fails the attempt, and nothing is published.
        read_only: Never publish, whatever the function writes.
        on_retry: When an earlier attempt has published, run again and "supersede" it, or "reuse" it.
        on_advance: When others have committed since the input, "fail", or "rebase" if they left
            the prefix alone.
        include: Globs, relative to the prefix, of the only files that the task works on.
        exclude: Globs of files that are neither fetched, published nor deleted.
        keep_empty: Publish each empty folder as a marker, so that later tasks find it.
        derived: What it owns is made from its inputs, params and code alone. The folder starts empty
            and replaces all of that, and the function is not called while that is up to date.
    """

    prefix: str = "/"
    pre: Sequence[Guardrail] = ()
    post: Sequence[Guardrail] = ()
    read_only: bool = False
    on_retry: Literal["supersede", "reuse"] = "supersede"
    on_advance: Literal["fail", "rebase"] = "fail"
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    keep_empty: bool = False
    derived: bool = False

    @property
    def key_prefix(self) -> str:
        """What the keys of the task's objects start with: "" for the root, else such as "sales/"."""
        return "" if self.prefix == "/" else f"{self.prefix}/"

    @property
    def area(self) -> Area:
        """What the task owns, with any templates as they are written."""
        return Area(self.key_prefix, tuple(self.include), tuple(self.exclude))

    def at(self, area: Area) -> WorkspaceSpec:
        """With its templates filled in."""
        place = {"prefix": area.prefix[:-1] or "/", "include": area.include, "exclude": area.exclude}
        return self.model_copy(update=place)

    @model_validator(mode="after")
    def _derived_starts_empty(self) -> Self:
        if not self.derived:
            return self
        if self.read_only:
            raise ValueError("a derived task makes files, so it cannot be read_only. Remove one of the two.")
        if self.pre:
            raise ValueError(
                "a derived task's folder starts empty, so `pre` has nothing to check. Remove it."
            )
        if any(covers(glob, "*") for glob in self.area.patterns()):
            raise ValueError(
                "a derived task replaces all that it owns, and this one owns the whole repository. "
                "Give it a prefix, or `include`."
            )
        return self

    @field_validator("prefix", mode="before")
    @classmethod
    def _accept_a_path(cls, prefix: object) -> object:
        return prefix.as_posix() if isinstance(prefix, PurePath) else prefix

    @field_validator("prefix")
    @classmethod
    def _normalise_prefix(cls, prefix: str) -> str:
        folder = prefix.strip().strip("/")
        if not folder:
            return "/"
        if problem := reserved(folder):
            raise ValueError(f"prefix {prefix!r} {problem}.")
        return relative_path(folder, "prefix")

    @field_validator("pre", "post")
    @classmethod
    def _freeze_guardrails(cls, guardrails: Sequence[Guardrail]) -> Sequence[Guardrail]:
        return tuple(guardrails)

    @field_validator("include", "exclude")
    @classmethod
    def _check_globs(cls, globs: Sequence[str], info: ValidationInfo) -> Sequence[str]:
        for glob in globs:
            relative_path(glob, f"the {info.field_name} glob")
        return tuple(globs)


class MetricSpec(Options):
    """Which groups of built-in metrics are recorded for a task."""

    attempts: bool = True
    workspace_io: bool = True
    worker_capacity: bool = True
