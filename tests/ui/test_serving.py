"""What a page costs, where it listens, and what it says when a server is down."""

import os
import sys
from contextlib import closing

import httpx
import pytest

from perago_runtime.ui.branches import PAGE
from perago_runtime.ui.pictures import Box, Graph
from tests.servers.launch import free_port
from tests.support import CHECKOUT
from tests.support.cli import Process
from tests.ui.browser import address_of

# It binds loopback, and is only told that it got these addresses.
AS_IF_BOUND = """
from aiohttp import web
from perago_runtime.cli import main

web.AppRunner.addresses = [(host, 8470) for host in {hosts!r}]
main()
"""


def test_a_long_branch_costs_what_a_short_one_does_and_has_pages(perago, lakefs, proxy):
    repo, front = lakefs.create_repository(), proxy(lakefs)
    address = address_of(perago.spawn("ui", "--listen", "127.0.0.1:0", env=front.env))

    def grow_by(count):
        for number in range(count):
            path = f"/repositories/{repo}/branches/main/commits"
            lakefs.request("POST", path, json={"message": f"number {number}.", "allow_empty": True})
        front.requests.clear()
        return httpx.get(f"{address}/branches/{repo}/main").text, [
            r.query.partition("&")[0] for r in front.requests
        ]

    (_, short), (page, long) = grow_by(PAGE + 1), grow_by(250)

    assert (len(long), page.count("number "), f"{front.url}/repositories/{repo}/commits" in page) == (
        len(short),
        PAGE,
        True,
    )
    assert f"number {249 - PAGE}." in httpx.get(f"{address}/branches/{repo}/main?page=2").text


def test_a_server_that_is_down_gives_a_message_without_its_password(perago, proxy):
    down = proxy(f"http://127.0.0.1:{free_port()}")
    down.on("*", "", times=None).answer(401)
    env = {"CONDUCTOR_SERVER_URL": down.url.replace("//", "//me:hunter2@") + "/api"}
    address = address_of(perago.spawn("ui", "--listen", "127.0.0.1:0", env=env))

    page, api = httpx.get(address, timeout=60), httpx.get(f"{address}/api/runs", timeout=60)

    assert (page.status_code, "perago doctor" in page.text, "Conductor" in api.json()["error"]) == (
        503,
        True,
        True,
    )
    assert "hunter2" not in page.text + api.text


def test_it_says_what_is_wrong_with_an_address(perago):
    taken = address_of(perago.spawn("ui", "--listen", "127.0.0.1:0")).removeprefix("http://")

    assert "Choose another --listen" in perago("ui", "--listen", taken).stderr
    assert "is not HOST:PORT" in perago("ui", "--listen", "8470").stderr


@pytest.mark.parametrize(
    ("hosts", "warns"),
    [(["::1", "127.0.1.1"], False), (["0.0.0.0"], True), (["127.0.1.1", "2001:db8::1"], True)],
)
def test_it_warns_if_any_of_its_addresses_is_wider_than_loopback(tmp_path, hosts, warns):
    argv = [sys.executable, "-c", AS_IF_BOUND.format(hosts=hosts), "ui", "--listen", "127.0.0.1:0"]
    env = {**os.environ, "PYTHONPATH": str(CHECKOUT)}

    with closing(Process(argv, env, tmp_path, tmp_path / "logs")) as server:
        assert hosts[0] in address_of(server)
        assert ("warning: The page has no sign-in" in server.stderr) == warns


def test_no_two_boxes_overlap_and_a_wide_fork_has_few_lines():
    first = {f"a{n}": Box("a", "pending", "", None) for n in range(100)}
    graph = Graph(first | {f"b{n}": Box("b", "pending", "", None, list(first)) for n in range(100)})

    assert len({(x, y // graph.box_height) for _, x, y in graph.boxes()}) == len(graph.lines()) == 200
