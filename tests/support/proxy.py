"""A loopback HTTP proxy that fails on request, so that faults need no switch in the product.

    lake = proxy(lakefs)                    # lake.url and lake.env stand in for the server's
    lake.on("POST", "/merge/").forward_then_reset()

    late = lake.on("POST", "/merge/").hold()
    merge = late.wait()                     # a merge has arrived, and has not been forwarded
    worker.signal(SIGKILL)
    late.release()
    assert merge.wait() == 412              # what lakeFS said, though nobody is listening

Each connection has a thread, so sync tests, async tests and subprocesses can all use it. An async test
must not block its loop: it waits with `await asyncio.to_thread(late.wait)`.
"""

from __future__ import annotations

import json
import re
import socket
import socketserver
import struct
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

import h11

from tests.servers.launch import free_port

CHUNK = 256 * 1024


@dataclass
class Request:
    """One request, as it was sent: `path` and `query` are not decoded."""

    method: str
    path: str
    query: str
    #: Names are in lower case.
    headers: dict[str, str] = field(repr=False)
    #: Kept only where it is JSON. Other bodies stream through.
    body: bytes = field(default=b"", repr=False)
    #: What the server answered, whatever the client was told. None until then, or if it was never asked.
    status: int | None = None
    settled: threading.Event = field(default_factory=threading.Event, repr=False)

    @property
    def json(self) -> Any:
        return json.loads(self.body)

    def wait(self, timeout: float = 30) -> int | None:
        """Wait until the server has answered, or never will, and return `status`."""
        assert self.settled.wait(timeout), f"{self} had no answer within {timeout:g} s"
        return self.status


@dataclass(frozen=True)
class Pattern:
    """Which requests are meant. `path` and `body` are regular expressions, found anywhere."""

    method: str
    path: str
    body: str

    def matches(self, request: Request) -> bool:
        return (
            self.method.upper() in {"*", request.method}
            and re.search(self.path, request.path) is not None
            and re.search(self.body.encode(), request.body) is not None
        )


class Rule:
    """A fault that is waiting for its requests. Only the oldest rule that wants a request gets it."""

    def __init__(self, pattern: Pattern, times: int | None, skip: int, fault: Fault) -> None:
        self.pattern = pattern
        self.fault = fault
        #: The requests that have reached the point where the fault strikes.
        self.hits: list[Request] = []
        self._left = times
        self._skip = skip
        self._struck = threading.Condition()
        self._released = threading.Event()

    def wait(self, timeout: float = 30, *, count: int = 1) -> Request:
        """Wait until the fault has struck `count` requests, and return the last of those."""
        with self._struck:
            struck = self._struck.wait_for(lambda: len(self.hits) >= count, timeout)
        assert struck, f"{self.pattern} struck {len(self.hits)} of {count} requests within {timeout:g} s"
        return self.hits[count - 1]

    def release(self) -> None:
        """Let held requests go on, now and in future."""
        self._released.set()

    def remove(self) -> None:
        """Take no more requests. Those that are held stay so."""
        self._left = 0

    def _claim(self, request: Request) -> bool:
        if self._left == 0 or not self.pattern.matches(request):
            return False
        if self._skip:
            self._skip -= 1
            return False
        if self._left is not None:
            self._left -= 1
        return True

    def _strike(self, request: Request) -> None:
        with self._struck:
            self.hits.append(request)
            self._struck.notify_all()


Fault = Callable[["_Exchange", Rule], None]
Callback = Callable[[Request], object]
Headers = Mapping[str, str] | None


class Faults:
    """What can happen to the chosen requests. Each method arms a rule and returns it."""

    def __init__(self, arm: Callable[[Fault], Rule]) -> None:
        self._arm = arm

    def answer(self, status: int, *, headers: Headers = None, body: bytes | str | None = None) -> Rule:
        """Answer in the server's place."""
        return self._steps(_Exchange.spool, _STRIKE, lambda x: x.answer(status, headers, body))

    def reset(self) -> Rule:
        """Reset the connection. The server hears nothing."""
        return self._steps(_STRIKE, _Exchange.reset)

    def forward_then_answer(
        self, status: int, *, headers: Headers = None, body: bytes | str | None = None
    ) -> Rule:
        """Let the server act, then give another answer."""
        return self._steps(_Exchange.forward, _STRIKE, lambda x: x.answer(status, headers, body))

    def forward_then_reset(self) -> Rule:
        """Let the server act, then reset the connection."""
        return self._steps(_Exchange.forward, _STRIKE, _Exchange.reset)

    def hold(self) -> Rule:
        """Keep the request until `release()`, then forward it, even if the client has gone."""
        return self._steps(_Exchange.spool, _STRIKE, _PAUSE, _Exchange.forward, _Exchange.reply)

    def hold_reply(self) -> Rule:
        """Let the server act, and keep its answer until `release()`."""
        return self._steps(_Exchange.forward, _STRIKE, _PAUSE, _Exchange.reply)

    def truncate(self, after: int) -> Rule:
        """Close the connection after that many bytes of the reply's body."""
        return self._steps(_Exchange.forward, lambda x: x.begin_reply(after), _STRIKE)

    def stall(self, after: int = 0) -> Rule:
        """Send that many bytes of the reply's body, and the rest only after `release()`."""
        return self._steps(
            _Exchange.forward, lambda x: x.begin_reply(after), _STRIKE, _PAUSE, _Exchange.finish_reply
        )

    def before(self, callback: Callback) -> Rule:
        """Call `callback(request)`, on the proxy's thread, and then forward."""
        return self._steps(
            _Exchange.spool, lambda x: x.call(callback), _STRIKE, _Exchange.forward, _Exchange.reply
        )

    def after(self, callback: Callback) -> Rule:
        """Call `callback(request)` once the server has answered, before the client hears of it."""
        return self._steps(_Exchange.forward, lambda x: x.call(callback), _STRIKE, _Exchange.reply)

    def _steps(self, *steps: Any) -> Rule:
        def fault(exchange: _Exchange, rule: Rule) -> None:
            for step in steps:
                if step is _STRIKE:
                    rule._strike(exchange.request)
                elif step is _PAUSE:
                    rule._released.wait()
                    if exchange.proxy._closed:
                        return
                else:
                    step(exchange)

        return self._arm(fault)


_STRIKE, _PAUSE = object(), object()


class Proxy:
    """Stands in front of one plain-HTTP server. `url` has the same path as the server's."""

    def __init__(self, upstream: str, env: Mapping[str, str] | None = None) -> None:
        parts = urlsplit(upstream)
        self._upstream = (parts.hostname, parts.port or 80)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}{parts.path}"
        #: The server's settings for a worker, pointing here.
        self.env = {name: self.url if value == upstream else value for name, value in (env or {}).items()}
        self.requests: list[Request] = []
        self._rules: list[Rule] = []
        self._lock = threading.Lock()
        self._clients: set[socket.socket] = set()
        self._errors: list[BaseException] = []
        self._listener: _Listener | None = None
        self._closed = False
        self.up()

    def on(self, method: str, path: str, *, body: str = "", times: int | None = 1, skip: int = 0) -> Faults:
        """Choose `times` requests (None for all) after letting `skip` pass. The method may be "*"."""

        def arm(fault: Fault) -> Rule:
            rule = Rule(Pattern(method, path, body), times, skip, fault)
            self._rules.append(rule)
            return rule

        return Faults(arm)

    def seen(self, method: str = "*", path: str = "", *, body: str = "") -> list[Request]:
        """The matching requests so far, oldest first."""
        return list(filter(Pattern(method, path, body).matches, self.requests))

    def count(self, method: str = "*", path: str = "", *, body: str = "") -> int:
        return len(self.seen(method, path, body=body))

    def forget(self) -> None:
        """Drop the requests so far, and every rule."""
        with self._lock:
            for rule in self._rules:
                rule.remove()
            self.requests = []

    def down(self) -> None:
        """Drop every connection and refuse new ones, as a stopped server would."""
        with self._lock:
            listener, self._listener = self._listener, None
            for client in self._clients:
                with suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)
        if listener:
            listener.shutdown()
            listener.server_close()

    def up(self) -> None:
        """Listen again, on the same port."""
        if self._listener is None:
            self._listener = _Listener(("127.0.0.1", self.port), lambda client, *_: self._serve(client))
            threading.Thread(target=self._listener.serve_forever, args=(0.02,), daemon=True).start()

    def close(self) -> None:
        """Stop for good, dropping what is held, and raise what any callback raised."""
        self._closed = True
        self.down()
        for rule in self._rules:
            rule.release()
        if self._errors:
            raise self._errors.pop(0)

    def _serve(self, client: socket.socket) -> None:
        with self._lock:
            if self._listener is None:
                return
            self._clients.add(client)
        try:
            # Either side going away is ordinary here. The other then sees its connection close.
            with suppress(OSError, h11.RemoteProtocolError):
                peer = _Peer(client, h11.SERVER)
                while isinstance(head := peer.receive(), h11.Request):
                    self._handle(peer, head)
                    if (peer.http.our_state, peer.http.their_state) != (h11.DONE, h11.DONE):
                        return
                    peer.http.start_next_cycle()
        finally:
            with self._lock:
                self._clients.discard(client)

    def _handle(self, client: _Peer, head: h11.Request) -> None:
        with ExitStack() as resources:
            exchange = _Exchange(self, client, head, resources)
            resources.callback(exchange.request.settled.set)
            with self._lock:
                self.requests.append(exchange.request)
                rule = next((rule for rule in self._rules if rule._claim(exchange.request)), None)
            if rule:
                rule.fault(exchange, rule)
            else:
                exchange.forward()
                exchange.reply()


class _Listener(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 256


class _Peer:
    """HTTP/1.1 over one socket."""

    def __init__(self, connection: socket.socket, role: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self.http = h11.Connection(role)

    def send(self, event: h11.Event) -> None:
        if data := self.http.send(event):
            self.socket.sendall(data)

    def send_body(self, chunks: Iterable[bytes]) -> None:
        for chunk in chunks:
            self.send(h11.Data(data=chunk))
        self.send(h11.EndOfMessage())

    def receive(self) -> Any:
        while (event := self.http.next_event()) is h11.NEED_DATA:
            self.http.receive_data(self.socket.recv(CHUNK))
        return event

    def receive_body(self) -> Iterator[bytes]:
        while isinstance(event := self.receive(), h11.Data):
            yield bytes(event.data)


class _Exchange:
    """One request and its reply, in the steps that faults are made of."""

    def __init__(self, proxy: Proxy, client: _Peer, head: h11.Request, resources: ExitStack) -> None:
        self.proxy = proxy
        self._client = client
        self._head = head
        self._resources = resources
        self._unsent = b""
        if client.http.they_are_waiting_for_100_continue:
            client.send(h11.InformationalResponse(status_code=100, headers=[]))
        path, _, query = head.target.decode("latin-1").partition("?")
        headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        self.request = Request(head.method.decode(), path, query, headers)
        self._body: Iterable[bytes] = client.receive_body()
        if "json" in headers.get("content-type", ""):
            self.request.body = b"".join(self._body)
            self._body = [self.request.body] if self.request.body else []

    def spool(self) -> None:
        """Take the whole request from the client, which is then free to leave."""
        file = self._resources.enter_context(tempfile.SpooledTemporaryFile(CHUNK))  # noqa: SIM115
        for chunk in self._body:
            file.write(chunk)
        file.seek(0)
        self._body = iter(lambda: file.read(CHUNK), b"")

    def forward(self) -> None:
        server = _Peer(
            self._resources.enter_context(socket.create_connection(self.proxy._upstream)), h11.CLIENT
        )
        headers = [pair for pair in self._head.headers.raw_items() if pair[0].lower() != b"expect"]
        server.send(h11.Request(method=self._head.method, target=self._head.target, headers=headers))
        # A server may refuse an upload without reading it all. Its answer still counts.
        with suppress(BrokenPipeError):
            server.send_body(self._body)
        self._response = server.receive()
        while isinstance(self._response, h11.InformationalResponse):
            self._response = server.receive()
        self._reply_body = server.receive_body()
        self.request.status = self._response.status_code
        self.request.settled.set()

    def reply(self) -> None:
        self._client.send(self._response)
        self.finish_reply()

    def begin_reply(self, size: int) -> None:
        self._client.send(self._response)
        while size and (chunk := next(self._reply_body, b"")):
            sent, self._unsent = chunk[:size], chunk[size:]
            self._client.send(h11.Data(data=sent))
            size -= len(sent)

    def finish_reply(self) -> None:
        if self._unsent:
            self._client.send(h11.Data(data=self._unsent))
        self._client.send_body(self._reply_body)

    def answer(self, status: int, headers: Headers, body: bytes | str | None) -> None:
        if body is None:
            body = json.dumps({"message": f"{status} from the test proxy"})
        content = body.encode() if isinstance(body, str) else body
        if status in {204, 304} or self.request.method == "HEAD":
            content = b""
        fields = {"content-type": "application/json", "content-length": str(len(content))}
        fields |= {name.lower(): value for name, value in (headers or {}).items()}
        if "transfer-encoding" in fields:
            del fields["content-length"]
        self._client.send(h11.Response(status_code=status, headers=list(fields.items())))
        self._client.send_body([content] if content else [])

    def reset(self) -> None:
        # Closing with a zero linger sends RST instead of FIN.
        self._client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._client.socket.close()

    def call(self, callback: Callback) -> None:
        try:
            callback(self.request)
        except BaseException as error:  # pytest's own failures are not Exceptions
            self.proxy._errors.append(error)
