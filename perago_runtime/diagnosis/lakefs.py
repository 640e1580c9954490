"""Checks of lakeFS, and of a branch in it."""

from __future__ import annotations

from collections.abc import AsyncIterator

from perago_runtime.backends.choose import Backends
from perago_runtime.diagnosis.actions import PRIVATE_BRANCHES, check_actions
from perago_runtime.diagnosis.finding import Finding, Status, finding
from perago_runtime.errors import PeragoError, Rejected
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.private_branches import PREFIX
from perago_runtime.ports.store import Repository
from perago_runtime.protocol.publishing.head_fence import HeadFence, rehearse
from perago_runtime.protocol.unattended import unowned_scratch
from perago_runtime.text import is_older, public_url

OLDEST_LAKEFS = (1, 48, 1)
"""The first release whose squash merges can be relied on."""


async def check_lakefs(backends: Backends, location: Location | None) -> AsyncIterator[Finding]:
    yield (server := await finding("lakefs", _lakefs(backends)))
    if location is None or server.status == "failed":
        why = "lakeFS must work first." if location else "Name a branch with --on REPOSITORY/BRANCH."
        yield Finding("fence", "skipped", why)
        yield Finding("protection", "skipped", why)
        return
    yield await finding("fence", _fence(backends, location))
    yield await finding("protection", _protection(backends, location))
    if not backends.is_embedded(location.repository):
        yield await finding("staging", _staging(backends, location))
        try:
            troubles = await check_actions(backends.repository(location.repository), location)
        except PeragoError as error:
            troubles = [Finding("actions", "failed", error.reason)]
        for found in troubles or [Finding("actions", "ok", "None is bypassed, or runs on private branches.")]:
            yield found


async def look_before_preparing(backends: Backends, location: Location) -> list[str]:
    """Raises for a server or a rule that cannot work, and returns warnings of the rest."""
    status, detail = await _lakefs(backends)
    if status == "failed":
        raise Rejected(detail, terminal=True)
    repository = backends.repository(location.repository)
    troubles = await check_actions(repository, location)
    await _check_rules(repository, location)
    return [detail] * (status == "warning") + [found.detail for found in troubles]


async def _check_rules(repository: Repository, location: Location) -> None:
    for name in PRIVATE_BRANCHES:
        if await repository.is_protected(name):
            raise Rejected(
                f"A protection rule of {location.repository} covers our private branches, named {PREFIX}*, "
                f"so no work can be staged. Name the branches to protect, as in {{main,release-*}}.",
                terminal=True,
            )


async def _lakefs(backends: Backends) -> tuple[Status, str]:
    if backends.lakefs_url is None:
        if backends.settings.home.is_dir():
            await backends.check()
        return "skipped", "Commands use the embedded store. For a server, set LAKECTL_SERVER_ENDPOINT_URL."
    from perago_runtime.backends.lakefs.transfers.channel import SIGNS_PARTS_FROM  # It loads aiohttp.

    version = await backends.check()
    found = f"lakeFS {version} at {public_url(backends.lakefs_url)} accepts our keys."
    if is_older(version, OLDEST_LAKEFS):
        return "failed", f"{found} But it cannot make squash merges: upgrade to 1.48.1 or later."
    if is_older(version, SIGNS_PARTS_FROM):
        return "warning", (
            f"{found} But it cannot renew the URLs of an upload in parts, so on S3 a slow one starts again "
            "through lakeFS. Upgrade to 1.55 or later."
        )
    return "ok", found


async def _staging(backends: Backends, location: Location) -> tuple[Status, str]:
    repository = backends.repository(location.repository)
    async with unowned_scratch(repository, "prepare", heard := _Causes()) as scratch:
        await rehearse(await repository.head(location.branch), scratch)
    if cause := heard.causes.get("branch_left"):
        return "failed", f"Every attempt would leave a private branch behind. {cause}"
    return "ok", "A private branch can be made, committed to and deleted."


async def _fence(backends: Backends, location: Location) -> tuple[Status, str]:
    repository = backends.repository(location.repository)
    head = await repository.head(location.branch)
    async with unowned_scratch(repository, "prepare", heard := _Causes()) as scratch:
        if await HeadFence().strength(location, head, scratch) == "soft":
            return "failed", heard.causes["soft_fence"]
    if backends.settings.fence == "soft" and not repository.always_fenced:
        return "warning", (
            f"The hook on {location} works, but PERAGO_FENCE=soft does not rely on it. Unset that."
        )
    return "ok", f"{location} has the hard fence."


async def _protection(backends: Backends, location: Location) -> tuple[Status, str]:
    if backends.is_embedded(location.repository):
        return "skipped", "Only perago-runtime writes to the embedded store."
    repository = backends.repository(location.repository)
    await repository.head(location.branch)
    await _check_rules(repository, location)
    if await repository.is_protected(location.branch):
        return "ok", f"{location} takes only merges."
    return "failed", (
        f"Anybody can reset {location}, or leave uncommitted changes on it. Run `perago prepare {location}`."
    )


class _Causes(Observer):
    def __init__(self) -> None:
        self.causes: dict[str, str] = {}

    def event(self, name: str, **fields: object) -> None:
        self.causes[name] = str(fields.get("cause"))
