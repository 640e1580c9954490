"""Fixtures for every test.

- `conductor`, `lakefs`: real servers, shared by the whole run (`tests.servers`).
- `start_conductor`, `start_lakefs`: private ones, to configure, stop and restart.
- `perago`: the command line, as a subprocess (`tests.support.cli`).
- `proxy`: puts a proxy that injects faults in front of a server (`tests.support.proxy`).

Every test runs in its own `tmp_path`, and sees none of the settings of whoever runs it.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.servers import Conductor, LakeFS
from tests.support.cli import Perago
from tests.support.proxy import Proxy

pytest_plugins = ["tests.servers.plugin", "tests.support.parts", "tests.worker.stage"]

SETTINGS = ("CONDUCTOR_", "LAKECTL_", "OTEL_", "PERAGO_")
PROXIES = {"HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"}


def isolate(patch: pytest.MonkeyPatch, folder: Path) -> None:
    for name in list(os.environ):
        if name.upper().startswith(SETTINGS) or name.upper() in PROXIES:
            patch.delenv(name)
    patch.setenv("LAKECTL_CONFIG_FILE", str(folder / "no-such-lakectl.yaml"))
    patch.setenv("PERAGO_HOME", str(folder / ".perago"))
    patch.setenv("PERAGO_WORKSPACE_ROOT", str(folder / ".perago-workspaces"))
    patch.chdir(folder)


@pytest.fixture(autouse=True, scope="session")
def _isolated_session(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    """Covers the fixtures that outlive a test, which are set up before `_isolated`."""
    with pytest.MonkeyPatch.context() as patch:
        isolate(patch, tmp_path_factory.mktemp("session"))
        yield


@pytest.fixture(autouse=True)
def _isolated(tmp_path: Path) -> Iterator[None]:
    # Not the `monkeypatch` fixture: a test that calls its undo() must stay isolated.
    with pytest.MonkeyPatch.context() as patch:
        isolate(patch, tmp_path)
        yield


@pytest.fixture
def perago(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Perago]:
    """Runs the command line. Whatever it spawned is ended with the test."""
    command = Perago(logs=tmp_path_factory.mktemp("output"))
    yield command
    command.close()


@pytest.fixture
def proxy() -> Iterator[Callable[[Conductor | LakeFS | str], Proxy]]:
    """Makes a proxy for a server or a URL: `proxy(lakefs)`."""
    with ExitStack() as stack:

        def make(upstream: Conductor | LakeFS | str) -> Proxy:
            made = Proxy(upstream) if isinstance(upstream, str) else Proxy(upstream.url, upstream.env)
            return stack.enter_context(closing(made))

        yield make
