"""What the two servers share: requests, and a life cycle."""

import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, ClassVar

import httpx

from tests.servers.launch import Launcher

START_SECONDS = 600


class Server(ABC):
    """A server's HTTP API. Paths are relative to the API's root, and options are those of httpx.

    `request` returns the response, whatever its status. `get`, `post`, `put` and `delete` insist on
    success and return the body: parsed if it is JSON, None if it is empty, else text.
    """

    name: ClassVar[str]
    #: A path that answers only once the database works.
    probe: ClassVar[str]

    def __init__(self, api: str, launcher: Launcher | None, auth: tuple[str, str] | None = None) -> None:
        self.launcher = launcher
        # No keep-alive: a pooled connection would not survive a restart.
        limits = httpx.Limits(max_keepalive_connections=0)
        self._http = httpx.Client(base_url=api, auth=auth, timeout=60, limits=limits, trust_env=False)

    @property
    @abstractmethod
    def env(self) -> dict[str, str]:
        """The settings that point a worker at this server."""

    @property
    def label(self) -> str:
        """What tests that ran against it are counted under."""
        return self.name

    @abstractmethod
    def version(self) -> str:
        """The version that the server reports."""

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        return self._http.request(method, path, **options)

    def get(self, path: str, **options: Any) -> Any:
        return _body(self.request("GET", path, **options))

    def post(self, path: str, **options: Any) -> Any:
        return _body(self.request("POST", path, **options))

    def put(self, path: str, **options: Any) -> Any:
        return _body(self.request("PUT", path, **options))

    def delete(self, path: str, **options: Any) -> Any:
        return _body(self.request("DELETE", path, **options))

    def start(self) -> None:
        """Start the server, on the same port and data as before, and wait until it answers."""
        launcher = self._own_launcher()
        launcher.start()
        deadline = time.monotonic() + START_SECONDS
        while launcher.running() and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if self.request("GET", self.probe, timeout=10).is_success:
                    return
            time.sleep(0.1)
        launcher.stop(kill=True)
        raise RuntimeError(f"{self.name} did not start. Its log ends:\n{launcher.log()[-4000:]}")

    def stop(self, *, kill: bool = False) -> None:
        """Stop the server in good order, or as a crash would."""
        self._own_launcher().stop(kill=kill)

    def restart(self, *, kill: bool = False) -> None:
        self.stop(kill=kill)
        self.start()

    def close(self) -> None:
        """End the server for good, if it was started here."""
        self._http.close()
        if self.launcher:
            self.launcher.remove()

    def _own_launcher(self) -> Launcher:
        if self.launcher is None:
            raise RuntimeError(f"This {self.name} is not ours. Use the start_{self.name.lower()} fixture.")
        return self.launcher


def checked(response: httpx.Response) -> httpx.Response:
    """The response, or an error that quotes the server."""
    if not response.is_success:
        request = response.request
        message = f"{request.method} {request.url} answered {response.status_code}: {response.text[:1000]}"
        raise httpx.HTTPStatusError(message, request=request, response=response)
    return response


def _body(response: httpx.Response) -> Any:
    if not checked(response).content:
        return None
    if "json" in response.headers.get("content-type", ""):
        # Conductor labels a bare id as JSON.
        with suppress(ValueError):
            return response.json()
    return response.text
