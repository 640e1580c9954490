"""A fault test proves nothing unless the proxy did what it was told."""

import asyncio
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from tests.support.proxy import Proxy


class Echo(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.heard.append((self.path, body))
        self.send_response(201)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        self.close_connection = True

    def log_message(self, *args):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as server:
        server.heard = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def front(proxy, server):
    return proxy(server.url)


@pytest.fixture
def client(front):
    with httpx.Client(base_url=front.url) as client:
        yield client


def test_paths_and_bodies_pass_unchanged(server, front, client):
    body = bytes(range(256)) * 20_000

    assert client.post("/a%2Fb//c?path=x%2By+z", content=body).content == body
    assert client.post("/next", content=b"").status_code == 201

    assert server.heard == [("/a%2Fb//c?path=x%2By+z", body), ("/next", b"")]
    assert [(r.path, r.query) for r in front.requests] == [("/a%2Fb//c", "path=x%2By+z"), ("/next", "")]
    assert front.count("POST", "next$") == 1


def test_a_rule_takes_only_its_share_of_requests(server, front, client):
    front.on("POST", "^/merge", skip=1, times=2).answer(429, headers={"Retry-After": "7"})

    replies = [client.post(path) for path in ["/merge", "/other", "/merge", "/merge", "/merge"]]

    assert [reply.status_code for reply in replies] == [201, 201, 429, 429, 201]
    assert replies[2].headers["Retry-After"] == "7"
    assert len(server.heard) == 3


def test_a_rule_can_tell_a_completion_from_a_heartbeat(front, client):
    rule = front.on("POST", "/tasks", body="COMPLETED").answer(503)

    assert client.post("/tasks", json={"status": "IN_PROGRESS"}).status_code == 201
    assert client.post("/tasks", json={"status": "COMPLETED"}).status_code == 503
    assert rule.wait().json == {"status": "COMPLETED"}


@pytest.mark.parametrize(("fault", "status"), [("reset", None), ("forward_then_reset", 201)])
def test_a_reset_comes_before_or_after_the_server_acts(server, front, client, fault, status):
    rule = getattr(front.on("*", ""), fault)()

    with pytest.raises(httpx.TransportError):
        client.post("/merge", content=b"x")

    assert rule.wait().wait() == status
    assert len(server.heard) == (1 if status else 0)


def test_a_success_can_be_reported_as_a_failure(front, client):
    rule = front.on("*", "").forward_then_answer(502)

    assert client.post("/merge", content=b"x").status_code == 502
    assert rule.wait().status == 201


def test_a_held_request_lands_after_its_client_has_gone(server, front, client):
    rule = front.on("*", "").hold()
    with pytest.raises(httpx.ReadTimeout):
        client.post("/merge", content=b"late", timeout=0.2)
    held = rule.wait()
    assert server.heard == []

    rule.release()

    assert held.wait() == 201
    assert server.heard == [("/merge", b"late")]


async def test_a_held_reply_arrives_when_released(front):
    rule = front.on("*", "").hold_reply()
    async with httpx.AsyncClient() as client:
        reply = asyncio.create_task(client.post(front.url, content=b"x"))
        assert (await asyncio.to_thread(rule.wait)).status == 201
        assert not reply.done()

        rule.release()

        assert (await reply).content == b"x"


def test_a_body_can_be_cut_short(front, client):
    front.on("*", "").truncate(after=3)

    with pytest.raises(httpx.RemoteProtocolError, match="received 3 bytes, expected 6"):
        client.post("/", content=b"abcdef")


def test_a_stalled_body_resumes(front, client):
    rule = front.on("*", "").stall(after=2)

    with client.stream("POST", "/", content=b"abcdef") as reply:
        chunks = reply.iter_raw()
        assert next(chunks) == b"ab"
        rule.release()
        assert b"".join(chunks) == b"cdef"


def test_callbacks_run_on_either_side_of_the_server(server, front, client):
    heard = []
    front.on("*", "").before(lambda request: heard.append(len(server.heard)))
    front.on("*", "").after(lambda request: heard.append(len(server.heard)))

    client.post("/")
    client.post("/")

    assert heard == [0, 2]


def test_a_failing_callback_fails_the_test(server):
    front = Proxy(server.url)
    front.on("*", "").before(lambda request: 1 / 0)
    httpx.post(front.url)

    with pytest.raises(ZeroDivisionError):
        front.close()


def test_an_outage_ends_on_the_same_port(front, client):
    client.post("/")

    front.down()
    with pytest.raises(httpx.TransportError):
        client.post("/")
    front.up()

    assert client.post("/").status_code == 201


def test_it_stands_in_for_lakefs(proxy, lakefs):
    front = proxy(lakefs)
    behind = type(lakefs)(front.url, None, lakefs.access_key_id, lakefs.secret_access_key)
    repo = behind.create_repository()

    behind.commit(repo, "main", {"big": b"x" * 3_000_000, "gone": "1"})
    behind.commit(repo, "main", {"gone": None})

    assert behind.files(repo, "main") == {"big": b"x" * 3_000_000}
    assert front.env == {**lakefs.env, "LAKECTL_SERVER_ENDPOINT_URL": front.url}


def test_it_stands_in_for_conductor(proxy, conductor):
    behind = type(conductor)(proxy(conductor).env["CONDUCTOR_SERVER_URL"])

    assert behind.url != conductor.url
    assert isinstance(behind.get("/metadata/taskdefs"), list)
