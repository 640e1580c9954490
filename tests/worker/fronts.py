"""What stands between a worker and its servers in production, on loopback."""

import base64
import json
import select
import socket
import socketserver
import ssl
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from urllib.parse import urlsplit

from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 64

    def handle_error(self, request, client_address):
        """Clients that hang up, or refuse a certificate, are part of these tests."""


@contextmanager
def serving(handler):
    """Yields the port."""
    with _Server(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def http(answer):
    """A handler from `answer(method, target, headers, body)`, which returns a status and a body."""

    class Handler(BaseHTTPRequestHandler):
        def handle_one(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, reply = answer(self.command, self.path, self.headers, body)
            reply = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        do_GET = do_POST = do_PUT = do_DELETE = handle_one

        def log_message(self, *_):
            pass

    return Handler


class TokenGate:
    """Token auth as the SDK's source expects it of a server, in front of a real Conductor."""

    KEY, SECRET = "the-key", "the-s3cret"

    def __init__(self, conductor):
        self._conductor = conductor
        self._lock = threading.Lock()
        self.issued, self._valid = [], set()
        self.token_status = 200

    def expire(self):
        self._valid = set()

    def __call__(self, method, target, headers, body):
        if target == "/api/token":
            return self._sign_in(json.loads(body))
        if (token := headers["X-Authorization"]) not in self._valid:
            return 401, {"error": "EXPIRED_TOKEN" if token in self.issued else "INVALID_TOKEN"}
        kind = {"Content-Type": headers["Content-Type"]}
        reply = self._conductor.request(method, target.removeprefix("/api"), content=body, headers=kind)
        return reply.status_code, reply.content

    def _sign_in(self, keys):
        if self.token_status != 200:
            return self.token_status, {}
        if keys != {"keyId": self.KEY, "keySecret": self.SECRET}:
            return 401, {"error": "INVALID_CREDENTIALS", "message": f"no such key: {keys}"}
        with self._lock:
            self.issued.append(token := f"t0ken-{len(self.issued)}")
            self._valid.add(token)
        return 200, {"token": token}


class Collector:
    """Receives OTLP over HTTP."""

    def __init__(self):
        self.spans, self.metrics, self.services, self.headers = [], {}, set(), []

    def __call__(self, method, target, headers, body):
        self.headers.append(headers)
        if target == "/v1/traces":
            for batch in ExportTraceServiceRequest.FromString(body).resource_spans:
                self.services.add(attributes(batch.resource)["service.name"])
                self.spans += [span for scope in batch.scope_spans for span in scope.spans]
        else:
            for batch in ExportMetricsServiceRequest.FromString(body).resource_metrics:
                self.metrics |= {each.name: each for scope in batch.scope_metrics for each in scope.metrics}
        return 200, b""


def attributes(holder):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in holder.attributes}


def tls_in_front_of(url, certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    certificate.configure_cert(context)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with context.wrap_socket(self.request, server_side=True) as client:
                _relay(client, urlsplit(url).hostname, urlsplit(url).port)

    return Handler


def tunnel(login, ports):
    """A forward proxy that wants `login`, and leads from each key of `ports` to its value on loopback."""
    expected = "Basic " + base64.b64encode(login.encode()).decode()

    class Handler(BaseHTTPRequestHandler):
        def do_CONNECT(self):
            is_known = self.headers["Proxy-Authorization"] == expected
            self.send_response(200 if is_known else 407)
            self.end_headers()
            if is_known:
                _relay(self.connection, "127.0.0.1", ports[int(self.path.rpartition(":")[2])])

        def log_message(self, *_):
            pass

    return Handler


def _relay(client, host, port):
    with socket.create_connection((host, port)) as server, suppress(OSError):
        other = {client: server, server: client}
        client.settimeout(30)
        while True:
            for source in select.select(list(other), [], [])[0]:
                if not (data := source.recv(1 << 20)):
                    return
                other[source].sendall(data)
