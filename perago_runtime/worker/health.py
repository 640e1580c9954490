"""`/healthz`, `/readyz` and `/metrics`.

They are served from threads, so that a scrape delays no attempt, and so that they answer while the
event loop is stuck.
"""

from __future__ import annotations

import asyncio
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from typing import Any

from perago_runtime.errors import UsageError

STUCK_SECONDS = 60.0


class Health:
    def __init__(self, stuck_seconds: float = STUCK_SECONDS) -> None:
        self._stuck_seconds = stuck_seconds
        self._last_beat: float | None = None
        self.why_not_ready: Callable[[], str | None] = lambda: "starting"

    async def beat(self) -> None:
        """Run on the worker's event loop. Before that starts, a slow import does not count as stuck."""
        while True:
            self._last_beat = time.monotonic()
            await asyncio.sleep(min(1.0, self._stuck_seconds / 4))

    def why_not_alive(self) -> str | None:
        """Never a server's outage: restarting the worker would not mend that."""
        silence = time.monotonic() - self._last_beat if self._last_beat else 0.0
        return f"stuck for {silence:.0f} s" if silence > self._stuck_seconds else None


@contextmanager
def listening(address: str, health: Health, metrics: Callable[[], bytes]) -> Iterator[str]:
    """Yields the address in use, which tells the port where that was 0."""
    host, port = host_and_port(address, "In a pod, use 0.0.0.0:9464.")

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            match self.path.partition("?")[0]:
                case "/healthz":
                    self._verdict(health.why_not_alive())
                case "/readyz":
                    self._verdict(health.why_not_alive() or health.why_not_ready())
                case "/metrics":
                    self._answer(200, metrics(), "text/plain; version=0.0.4")
                case _:
                    self._answer(404, b"There are /healthz, /readyz and /metrics.\n")

        do_HEAD = do_GET

        def _verdict(self, problem: str | None) -> None:
            self._answer(503 if problem else 200, f"{problem or 'ok'}\n".encode(errors="replace"))

        def _answer(self, status: int, body: bytes, kind: str = "text/plain") -> None:
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """A line for each probe would drown the log."""

    class Server(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        allow_reuse_address = daemon_threads = True

        def handle_error(self, request: Any, client_address: Any) -> None:
            """A client that hangs up is no news."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise UsageError(f"Cannot listen on {address}: {error.strerror}. Choose another --listen.") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), name="perago-http", daemon=True).start()
        try:
            yield f"{f'[{host}]' if ':' in host else host or '0.0.0.0'}:{server.server_address[1]}"
        finally:
            server.shutdown()


def host_and_port(address: str, hint: str) -> tuple[str, int]:
    host, colon, port = address.rpartition(":")
    if not (colon and port.isascii() and port.isdecimal() and int(port) <= 65535 and host.isascii()):
        raise UsageError(f"--listen {address} is not HOST:PORT. {hint}")
    return host.removeprefix("[").removesuffix("]"), int(port)
