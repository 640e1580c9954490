"""These tests run the product in an environment that has the real libraries: `make test-all` builds it."""

import sys

import pytest

from tests.servers.launch import setting
from tests.support import CHECKOUT

PYTHON = CHECKOUT / ".venv-libraries/bin/python"
QUIET = {
    "DO_NOT_TRACK": "1",
    "DBT_SEND_ANONYMOUS_USAGE_STATS": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}
"""Some of them would call home."""


@pytest.fixture(autouse=True)
def _libraries(monkeypatch):
    if not PYTHON.exists():
        (pytest.fail if "libraries" in setting("REQUIRE") else pytest.skip)(
            "No libraries: run `make test-all`."
        )
    monkeypatch.setattr(sys, "executable", str(PYTHON))
    for name, value in QUIET.items():
        monkeypatch.setenv(name, value)
