"""What a page costs, and what it says when a server is down."""

import httpx

from perago_runtime.ui.branches import PAGE
from perago_runtime.ui.pictures import Box, Graph
from tests.servers.launch import free_port
from tests.ui.browser import address_of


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


def test_no_two_boxes_overlap_and_a_wide_fork_has_few_lines():
    first = {f"a{n}": Box("a", "pending", "", None) for n in range(100)}
    graph = Graph(first | {f"b{n}": Box("b", "pending", "", None, list(first)) for n in range(100)})

    assert len({(x, y // graph.box_height) for _, x, y in graph.boxes()}) == len(graph.lines()) == 200
