"""Fixtures for testing tasks. pytest loads this in every project, so the runtime loads only on request."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from perago_runtime.testing import TaskRun, WorkflowRun


@pytest.fixture
def run_task() -> Callable[..., TaskRun]:
    """`perago_runtime.testing.run_task`: runs a task through the real protocol, with no server."""
    from perago_runtime import testing

    return testing.run_task


@pytest.fixture
def run_workflow() -> Callable[..., WorkflowRun]:
    """`perago_runtime.testing.run_workflow`: the same for a workflow."""
    from perago_runtime import testing

    return testing.run_workflow


@pytest.fixture
def perago_home(tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch) -> Path:
    """Points `transaction` and `history` at a new embedded store, whatever servers are configured."""
    home = tmp_path_factory.mktemp("perago")
    # Empty rather than unset, which hides what `.env` and `~/.lakectl.yaml` say as well.
    for name in ("CONDUCTOR_SERVER_URL", "LAKECTL_SERVER_ENDPOINT_URL"):
        monkeypatch.setenv(name, "")
    monkeypatch.setenv("PERAGO_HOME", os.fspath(home))
    monkeypatch.setenv("PERAGO_WORKSPACE_ROOT", os.fspath(home / "folders"))
    return home
