"""How `run` and `submit --wait` end."""

from __future__ import annotations

import json

from perago_runtime.cli.frame import FAILED
from perago_runtime.cli.output import note, print_json, say
from perago_runtime.protocol.names import short
from perago_runtime.workflows.status import RunStatus


def end_with(status: RunStatus, *, as_json: bool) -> int:
    """Print how a run ended, and return the exit code."""
    finished = status.state == "finished"
    if as_json:
        print_json(status)
    elif finished:
        where = status.workspace
        say(
            f"finished: {where['repository']}/{where['branch']} at {short(where['ref'])}"
            if where
            else "finished"
        )
        if status.result:
            say(json.dumps(status.result, indent=2, ensure_ascii=False))
    else:
        note(f"{status.state}: {status.reason}")
    return 0 if finished else FAILED
