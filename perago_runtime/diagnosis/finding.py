"""What one check found."""

from __future__ import annotations

from collections.abc import Awaitable
from dataclasses import dataclass
from typing import Literal

from perago_runtime.errors import PeragoError

Status = Literal["ok", "skipped", "warning", "failed"]


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    status: Status
    detail: str
    """What was found. Unless all is well, it ends with what to do."""


async def finding(name: str, check: Awaitable[tuple[Status, str]]) -> Finding:
    try:
        return Finding(name, *await check)
    except PeragoError as error:
        return Finding(name, "failed", error.reason)
