"""The servers and the two runtimes that every suite uses."""

import asyncio
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

from perago_runtime.backends.choose import Backends
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.settings import Settings
from perago_runtime.upkeep.prepare import prepare
from tests.servers import Conductor, LakeFS
from tests.support import CHECKOUT

PEER = "perago==0.6.1"
RELEASE = "ec5f5fc"


@dataclass(frozen=True)
class Runtime:
    package: str
    """What a task module imports."""
    command: tuple[str, ...]
    env: dict[str, str]


OURS = Runtime(
    "perago_runtime",
    (sys.executable, "-m", "perago_runtime"),
    {"PYTHONPATH": str(CHECKOUT), "PERAGO_FENCE": "hard"},
)


@dataclass(frozen=True)
class Rig:
    conductor: Conductor
    lakefs: LakeFS
    folder: Path
    """Removed at the end."""
    peer: Runtime | None
    """None with --no-peer."""
    runs: int
    """How often to repeat a measurement that takes a second or so."""
    only: list[str]

    def wants(self, name: str) -> bool:
        """Whether to measure the row of this name."""
        return not self.only or any(name.startswith(start) for start in self.only)

    @contextmanager
    def repository(self, runtime: Runtime = OURS) -> Iterator[str]:
        """A new repository. Ours has the hard fence; the peer resets branches, so it cannot."""
        name = self.lakefs.create_repository()
        if runtime.package == OURS.package:
            asyncio.run(self._prepare(name))
        yield name
        self.lakefs.delete(f"/repositories/{name}")

    async def _prepare(self, name: str) -> None:
        async with Backends(Settings.model_validate(self.lakefs.env)) as backends:
            await prepare(backends.repository(name), Location(name, "main"), Observer())


@contextmanager
def open_rig(*, peer_environment: Path | None, runs: int, only: list[str]) -> Iterator[Rig]:
    """Uses the servers that the test settings name, and otherwise starts private ones."""
    peer = peer_environment and Runtime("perago", (str(install(PEER, peer_environment, "perago")),), {})
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="perago-bench-")))
        servers = []
        for kind in (Conductor, LakeFS):
            if (server := kind.configured()) is None:
                progress(f"Starting {kind.name}")
                (folder / kind.name).mkdir()
                server = kind.create(folder / kind.name)
            stack.callback(server.close)
            if server.launcher:
                server.start()
            servers.append(server)
        yield Rig(*servers, folder, peer, runs, only)


def install(package: str, environment: Path, command: str) -> Path:
    """A peer gets an environment of its own. One of them has a `perago` command too."""
    program = environment.absolute() / "bin" / command
    if not program.exists():
        progress(f"Installing {package} into {environment} (first run only)")
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        pip = [program.with_name("python"), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, package], check=True, env={**os.environ, "PYTHONPATH": ""})
    return program


def release(folder: Path) -> Runtime | None:
    """The last release, from this checkout's history. None where there is no such history."""
    with suppress(OSError, subprocess.CalledProcessError):
        git = ["git", "-C", CHECKOUT, "archive", "--format=zip", RELEASE, OURS.package]
        ZipFile(BytesIO(subprocess.run(git, capture_output=True, check=True).stdout)).extractall(folder)
        return replace(OURS, env=OURS.env | {"PYTHONPATH": str(folder)})
    return None


def progress(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
