"""The pre-merge hook that turns a lakeFS merge into a compare-and-swap.

lakeFS has no expected-head option. But it runs pre-merge hooks inside its own optimistic update of
the branch, and runs them again whenever it loses a race, so a hook sees the true parent.
"""

from __future__ import annotations

import re

from perago_runtime.authoring.places.area import ACTIONS
from perago_runtime.errors import PublishFenceError
from perago_runtime.ports.stamp import EXPECTED_HEAD

HOOK_FORMAT = 1
HOOK_KEY = f"{ACTIONS}perago_fence.yaml"
STALE_HEAD = "PERAGO_STALE_HEAD"
"""Tells our hook's refusal from that of anybody else's."""

HOOK = f"""\
# perago-fence-format: {HOOK_FORMAT}
# Written by `perago prepare`. A merge that names the head it was made for lands only on that head.
# Merges that name none are not affected.
name: perago publish fence
on:
  pre-merge:
hooks:
  - id: expected_head
    type: lua
    properties:
      script: |
        local expected = action.commit.metadata["{EXPECTED_HEAD}"]
        if expected == nil then
          return
        end
        local actual = action.commit.parents[1]
        if actual ~= expected then
          error("{STALE_HEAD} " .. actual)
        end
""".encode()

MAX_HOOK_BYTES = 64 * 1024


def check_hook_format(content: bytes, repository: str) -> None:
    found = re.search(rb"perago-fence-format: *(\d{1,9})", content)
    if found and int(found[1]) > HOOK_FORMAT:
        raise PublishFenceError(
            f"{HOOK_KEY} in {repository} has format {int(found[1])}, and this release knows format "
            f"{HOOK_FORMAT}. Nothing was changed. Upgrade perago-runtime.",
            code="unknown_format",
        )
