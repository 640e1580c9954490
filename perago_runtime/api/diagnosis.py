"""Checking that a set-up can work, and saying how to mend what cannot."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Literal

from perago_runtime.backends.choose import Backends
from perago_runtime.errors import PeragoError
from perago_runtime.protocol.head_fence import HeadFence
from perago_runtime.protocol.names import Location
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.orchestrator import Json, Orchestrator
from perago_runtime.protocol.unattended import unowned_scratch
from perago_runtime.text import public_url
from perago_runtime.workspace.folders import Folders

OLDEST_LAKEFS = (1, 48, 1)
"""The first release whose squash merges can be relied on."""
TESTED_CONDUCTOR = (3, 32, 0)
LOW_DISK = 1024**3

Status = Literal["ok", "skipped", "warning", "failed"]


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    status: Status
    detail: str
    """What was found. Unless all is well, it ends with what to do."""


async def diagnose(
    backends: Backends, location: Location | None, taskdefs: Sequence[Json], workflows: Sequence[Json]
) -> AsyncIterator[Finding]:
    warnings = backends.settings.warnings
    yield Finding("settings", "warning" if warnings else "ok", " ".join(warnings) or "All are well formed.")
    yield await _finding("disk", _disk(backends))
    yield (conductor := await _finding("conductor", _conductor(backends)))
    yield (lakefs := await _finding("lakefs", _lakefs(backends)))

    if location is None or lakefs.status == "failed":
        why = "lakeFS must work first." if location else "Name a branch with --on REPOSITORY/BRANCH."
        yield Finding("fence", "skipped", why)
        yield Finding("protection", "skipped", why)
    else:
        yield await _finding("fence", _fence(backends, location))
        yield await _finding("protection", _protection(backends, location))

    if not taskdefs or conductor.status == "failed":
        yield Finding(
            "definitions", "skipped", "Conductor must work first." if taskdefs else "Name a TARGET."
        )
    else:
        yield await _finding("definitions", _definitions(backends.orchestrator, taskdefs, workflows))


async def _finding(name: str, check: Awaitable[tuple[Status, str]]) -> Finding:
    try:
        return Finding(name, *await check)
    except PeragoError as error:
        return Finding(name, "failed", error.reason)


async def _disk(backends: Backends) -> tuple[Status, str]:
    root = backends.settings.workspace_root
    await Folders.of(backends.settings).tidy()
    if not os.access(root, os.W_OK):
        return "failed", f"Cannot write to {root}. Set PERAGO_WORKSPACE_ROOT to a writable place."
    free = shutil.disk_usage(root).free
    found = f"{root} has {free / 1024**3:.1f} GiB free."
    return (
        ("warning", f"{found} Free some, or move PERAGO_WORKSPACE_ROOT.")
        if free < LOW_DISK
        else ("ok", found)
    )


async def _conductor(backends: Backends) -> tuple[Status, str]:
    if backends.conductor_url is None:
        return "skipped", "Commands use the embedded back end. For a server, set CONDUCTOR_SERVER_URL."
    await backends.orchestrator.check()
    version = await backends.orchestrator.version()
    found = (
        f"Conductor {version or 'of an unknown version'} at {public_url(backends.conductor_url)} lets us in."
    )
    if _is_older(version, TESTED_CONDUCTOR):
        return "warning", f"{found} perago-runtime is tested with 3.32, and workflows need it: upgrade."
    return "ok", found


async def _lakefs(backends: Backends) -> tuple[Status, str]:
    if backends.lakefs_url is None:
        if backends.settings.home.is_dir():
            await backends.check()
        return "skipped", "Commands use the embedded store. For a server, set LAKECTL_SERVER_ENDPOINT_URL."
    version = await backends.check()
    found = f"lakeFS {version} at {public_url(backends.lakefs_url)} accepts our keys."
    if _is_older(version, OLDEST_LAKEFS):
        return "failed", f"{found} But it cannot make squash merges: upgrade to 1.48.1 or later."
    return "ok", found


async def _fence(backends: Backends, location: Location) -> tuple[Status, str]:
    repository = backends.repository(location.repository)
    head = await repository.head(location.branch)
    heard = _Causes()
    async with AsyncExitStack() as cleanup:
        scratch = unowned_scratch(repository, "prepare", cleanup, heard)
        if await HeadFence().strength(location, head, scratch) == "soft":
            return "failed", heard.causes["soft_fence"]
    if backends.settings.fence == "soft" and not repository.always_fenced:
        return (
            "warning",
            f"The hook on {location} works, but PERAGO_FENCE=soft does not rely on it. Unset that.",
        )
    return "ok", f"{location} has the hard fence."


async def _protection(backends: Backends, location: Location) -> tuple[Status, str]:
    if backends.is_embedded(location.repository):
        return "skipped", "Only perago-runtime writes to the embedded store."
    repository = backends.repository(location.repository)
    await repository.head(location.branch)
    if await repository.is_protected(location.branch):
        return "ok", f"{location} takes only merges."
    return (
        "failed",
        f"Anybody can reset {location}, or leave uncommitted changes on it. Run `perago prepare {location}`.",
    )


async def _definitions(
    orchestrator: Orchestrator, taskdefs: Sequence[Json], workflows: Sequence[Json]
) -> tuple[Status, str]:
    problems = []
    for ours in taskdefs:
        if (theirs := await orchestrator.taskdef(ours["name"])) is None:
            problems.append(f"{ours['name']} is not registered")
        elif fields := [key for key, value in ours.items() if not _agrees(value, theirs.get(key))]:
            problems.append(f"{ours['name']} is registered with another {', '.join(fields)}")
    for ours in workflows:
        if await orchestrator.workflow(ours["name"], ours["version"]) is None:
            problems.append(f"{ours['name']} is not registered as it is now")
    if problems:
        return "failed", f"{'; '.join(problems)}. Run `perago register` with the same targets."
    return "ok", f"{len(taskdefs) + len(workflows)} checked, and each is registered as the code has it."


def _agrees(ours: object, theirs: object) -> bool:
    """Conductor adds fields of its own to what it stores."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and "data" in ours:
        return ours.items() <= theirs.items()
    return ours == theirs or not (ours or theirs)


def _is_older(version: str | None, oldest: tuple[int, int, int]) -> bool:
    found = re.match(r"v?(\d+)\.(\d+)\.(\d+)", version or "")
    return bool(found and tuple(map(int, found.groups())) < oldest)


class _Causes(Observer):
    def __init__(self) -> None:
        self.causes: dict[str, str] = {}

    def event(self, name: str, **fields: object) -> None:
        self.causes[name] = str(fields.get("cause"))
