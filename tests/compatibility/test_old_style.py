"""`old_style.json` is what `perago extract` of `perago` 0.6.1 wrote for `old_style.py`."""

import json
from pathlib import Path

from perago_runtime import build_taskdef
from perago_runtime.testing import run_task
from tests.compatibility.old_style import average

PARAMS = {"window": {"first": "2025-01-01"}}


def test_the_definition_is_the_same_apart_from_a_wider_workspace_in_the_input():
    theirs, ours = json.loads(Path(__file__).with_name("old_style.json").read_text()), build_taskdef(average)

    narrow, wide = (each["inputSchema"]["data"]["properties"].pop("workspace") for each in (theirs, ours))

    assert ours == theirs
    assert set(wide["required"]) < set(narrow["required"])
    assert set(wide["properties"]) > set(narrow["properties"])


def test_the_task_runs():
    run = run_task(average, PARAMS, files={"raw/oslo.txt": "1 2"})

    assert run.result == {"readings": 2, "by_station": {"oslo": 1.5}}
    assert run.files["averages.txt"] == b"oslo 1.5\n"
    assert [metric.name for metric in run.metrics] == ["app.read"]
    assert run_task(average, PARAMS, files={"raw/oslo.txt": ""}).reason.startswith("task_failed: A station")
