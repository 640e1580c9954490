"""Two ways to run a server, as a process or in a container, with the same few methods."""

import os
import random
import signal
import socket
import subprocess
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

#: The environment as it was before the tests cleared it, for tools that need the user's proxy or mirror.
OUTER_ENV: Mapping[str, str] = dict(os.environ)


class Unavailable(Exception):
    """This machine cannot run a server. The message says what it lacks."""


def setting(name: str, default: str = "") -> str:
    """The value of `PERAGO_TEST_<name>`."""
    return OUTER_ENV.get(f"PERAGO_TEST_{name}") or default


def is_required(name: str) -> bool:
    """Whether the absence of a server is a failure, and not a reason to skip."""
    return name.lower() in setting("REQUIRE").lower()


def free_port() -> int:
    """A loopback port below the ephemeral range, so that no client takes it while its server is down."""
    for port in random.SystemRandom().sample(range(20_000, 32_000), 100):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("Found no free port on 127.0.0.1.")


class Launcher(Protocol):
    """Starts and stops one server. Its port and data last until `remove`."""

    origin: str

    def start(self) -> None: ...
    def stop(self, *, kill: bool) -> None: ...
    def remove(self) -> None: ...
    def running(self) -> bool: ...
    def log(self) -> str: ...


def first_available(*ways: Callable[[], Launcher]) -> Launcher:
    """The first launcher that can be made, or every reason why not."""
    reasons = []
    for way in ways:
        try:
            return way()
        except Unavailable as error:
            reasons.append(str(error))
    raise Unavailable("; ".join(reasons))


class Program:
    """A local process. It inherits no variables, so it finds no one's credentials."""

    origin = "local program"

    def __init__(
        self,
        argv: list[str],
        folder: Path,
        env: Mapping[str, str] | None = None,
        *,
        stop_signal: int = signal.SIGTERM,
        **account: Any,
    ) -> None:
        """`account` holds Popen's `user`, `group` and `extra_groups`."""
        self._argv = argv
        self._stop_signal = stop_signal
        self._account = account
        self._folder = folder
        self._env = {"PATH": os.defpath, "HOME": str(folder), "LANG": "C.UTF-8", **(env or {})}
        self._log = folder / "server.log"
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def start(self) -> None:
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                self._argv,
                cwd=self._folder,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **self._account,
            )

    def stop(self, *, kill: bool) -> None:
        if self._process is None:
            return
        if not kill:
            self._process.send_signal(self._stop_signal)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(15)
        self._process.kill()
        self._process.wait()

    def remove(self) -> None:
        self.stop(kill=True)

    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def log(self) -> str:
        return self._log.read_text("utf-8", "replace")


class Container:
    """A Docker container with one port published on loopback."""

    origin = "Docker"

    def __init__(self, image: str, *, port: int, inner_port: int, **options: Any) -> None:
        import docker
        import requests

        try:
            client = docker.from_env(environment=dict(OUTER_ENV))
        except docker.errors.DockerException:
            raise Unavailable("no Docker engine answers") from None
        try:
            if not client.images.list(image):
                client.images.pull(image)
        except (docker.errors.DockerException, requests.RequestException) as error:
            raise Unavailable(f"Docker could not pull {image}: {error}") from None
        ports = {f"{inner_port}/tcp": ("127.0.0.1", port)}
        self._container = client.containers.create(image, ports=ports, use_config_proxy=False, **options)

    def start(self) -> None:
        self._container.start()

    def stop(self, *, kill: bool) -> None:
        self._container.stop(timeout=0 if kill else 15)

    def remove(self) -> None:
        self._container.remove(force=True, v=True)

    def running(self) -> bool:
        self._container.reload()
        return self._container.status in {"created", "running"}

    def log(self) -> str:
        return self._container.logs().decode("utf-8", "replace")
