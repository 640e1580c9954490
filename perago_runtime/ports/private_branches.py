"""Names for the runtime's own branches.

lakeFS keeps no metadata on a branch, so the name itself tells a sweep whose branch it is and how
old: `perago-<purpose>-<owner>-<created>-<nonce>-<seal>`. The seal is a digest of the rest, so that a
person's branch which merely starts with `perago-` is never taken for ours.
"""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast
from urllib.parse import unquote

PREFIX = "perago-"

Purpose: TypeAlias = Literal["stage", "run", "scratch"]
"""`stage` belongs to a task id and `run` to a workflow id. `scratch` is unknown to the orchestrator."""

_NAME = re.compile(rf"{PREFIX}(stage|run|scratch)-(.*)-([0-9]{{1,20}})-([0-9a-f]+)-[0-9a-f]{{8}}")


@dataclass(frozen=True, slots=True)
class PrivateBranch:
    purpose: Purpose
    owner: str
    created: int
    """Seconds since the epoch."""
    nonce: int = 0

    @property
    def name(self) -> str:
        owner = re.sub(rb"[^A-Za-z0-9-]", lambda byte: b"_%02x" % byte[0][0], self.owner.encode()).decode()
        body = f"{PREFIX}{self.purpose}-{owner}-{self.created}-{self.nonce:x}"
        return f"{body}-{hashlib.sha256(body.encode()).hexdigest()[:8]}"

    @classmethod
    def parse(cls, name: str) -> PrivateBranch | None:
        if not (found := _NAME.fullmatch(name)):
            return None
        purpose, owner, created, nonce = found.groups()
        branch = cls(cast(Purpose, purpose), unquote(owner.replace("_", "%")), int(created), int(nonce, 16))
        return branch if branch.name == name else None
