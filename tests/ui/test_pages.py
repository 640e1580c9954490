"""Chromium goes through the pages, with markup in every name, reason and file."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import closing

import httpx
import pytest
from playwright.sync_api import expect

from tests.execution.lives import write
from tests.servers.launch import is_required
from tests.support.cli import Perago
from tests.ui.browser import address_of, chromium, find_chromium

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)>\"'&{{7*7}}"
HTML = f"</pre></svg><script>alert(1)</script>{MARKUP}"

SOURCE = f"""
    from typing import Annotated
    from pydantic import BaseModel

    MARKUP, HTML, NAME = {MARKUP!r}, {HTML!r}, os.environ["TEST_NAME"]
    ONCE = TaskControls(retry=RetryPolicy(count=0))

    class Part(BaseModel):
        name: str

    @task(name=NAME + MARKUP, workspace=WorkspaceSpec(prefix="out/{{name}}", derived=True), controls=ONCE)
    def shout(path: Path, params: Part, source: Annotated[Path, Input("raw/{{name}}")]) -> dict:
        if "bad" in params.name:
            print("printed", HTML)
            raise TaskTerminalError(HTML)
        (path / "page.html").write_text(source.read_text())
        return {{MARKUP: HTML}}

    @task(name=f"{{NAME}}.write", workspace=WorkspaceSpec(prefix="notes"))
    def note(path: Path, context: TaskContext) -> dict:
        (path / MARKUP).write_text(f"{{HTML}} {{context.task_id}}\\n")
        return {{MARKUP: HTML}}

    @task(name=f"{{NAME}}.fail", controls=ONCE)
    def fail(params: dict):
        raise TaskTerminalError(HTML)

    mapped = Workflow(f"{{NAME}}.mapped", atomic=True)
    mapped.map(shout, over="raw/{{name}}", on_error="skip")

    saga = Workflow(f"{{NAME}}.saga")
    saga.step(note, compensate="undo")
    saga.step(fail)

    stuck = Workflow(f"{{NAME}}.stuck")
    stuck.step(note, compensate=fail)
    stuck.step(fail)

    waiting = Workflow(f"{{NAME}}.waiting")
    waiting.wait_for_signal("go")
"""

SUPERSEDE = """
    from perago_runtime.ports.orchestrator import Completed, Failed
    from perago_runtime.cli import main
    from perago_runtime.protocol.permission.permit import AttemptPermit

    report = AttemptPermit.report

    async def losing(self, outcome):
        is_lost = isinstance(outcome, Completed) and not self.delivery.task.retry
        return await report(self, Failed("The completion was lost.") if is_lost else outcome)

    AttemptPermit.report = losing
    main()
"""


class Site:
    def __init__(self, perago, env, folder, repo):
        self.perago, self.env, self.folder, self.on = perago, env, folder, f"{repo}/main"
        self.name = env["TEST_NAME"]

    def do(self, *arguments):
        return self.perago(*arguments, env=self.env, cwd=self.folder)

    def spawn(self, *arguments, **env):
        return self.perago.spawn(*arguments, env=self.env | env, cwd=self.folder)

    def submit(self, workflow, *options):
        return self.do("submit", f"job.py:{workflow}", "--json", *options).json["id"]

    def fill(self):
        write(SOURCE, self.folder / "job.py")
        write(SUPERSEDE, self.folder / "lossy.py")
        (raw := self.folder / "raw").mkdir()
        for name in (MARKUP, f"bad {MARKUP}"):
            (raw / name).write_text(HTML)
        (self.folder / ".env.live").write_text("PASSWORD=hunter2")
        embedded = ["--embedded"] * ("CONDUCTOR_SERVER_URL" not in self.env)
        self.do("prepare", self.on)
        self.do("put", ".env.live", self.on)
        self.do("put", "raw", self.on, "--prefix", "raw", "-m", HTML)
        self.do("register", "job.py")
        lossy = [sys.executable, "lossy.py", "run", "job.py:note", "--retries", "--on", self.on]
        subprocess.run(lossy, env=os.environ | self.env, cwd=self.folder, check=True, capture_output=True)
        self.spawn("start", "job.py", "-j", 2, *embedded)
        options = "--on", self.on, "--wait", "--label", f"{MARKUP[:8]}={HTML}", "--key", HTML
        self.runs = {name: self.submit(name, *options) for name in ("mapped", "saga", "stuck")}
        self.address = address_of(self.spawn("ui", self.on, "--listen", "127.0.0.1:0"))


@pytest.fixture(scope="module", params=["embedded", "servers"])
def filled(request, tmp_path_factory):
    folder, repo = tmp_path_factory.mktemp("site"), "local"
    env = {"PERAGO_HOME": str(folder / "home"), "PERAGO_WORKSPACE_ROOT": str(folder / "folders")}
    if request.param == "servers":
        conductor, lakefs = request.getfixturevalue("conductor"), request.getfixturevalue("lakefs")
        env, repo = env | conductor.env | lakefs.env, lakefs.create_repository()
    with closing(Perago(logs=tmp_path_factory.mktemp("logs"))) as perago:
        site = Site(perago, env | {"TEST_NAME": f"ui-{repo}"}, folder, repo)
        site.fill()
        yield site


@pytest.fixture
def site(filled, request):
    if "CONDUCTOR_SERVER_URL" in filled.env:  # So that it counts as a test on them.
        request.getfixturevalue("conductor"), request.getfixturevalue("lakefs")
    return filled


@pytest.fixture
def page(site):
    if not find_chromium():
        (pytest.fail if is_required("chromium") else pytest.skip)(
            "No Chromium. Install the package chromium."
        )
    troubles = []
    with chromium() as browser:
        page = browser.new_page(base_url=site.address)
        page.on("dialog", troubles.append)
        page.on("pageerror", troubles.append)
        page.on("console", lambda line: "Content Security" in line.text and troubles.append(line.text))
        page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or troubles.append(sent.url))
        yield page
    assert troubles == []


def text(page):
    assert page.locator("main img, main script").count() == 0
    return page.locator("main").inner_text()


def test_a_superseded_commit_leads_to_the_difference_and_an_undone_one_to_its_undo(site, page):
    page.goto(f"/branches/{site.on}")
    assert (HTML in text(page), page.locator(".tie.replaced").count(), page.locator(".tie.back").count()) == (
        True,
        2,
        2,
    )

    page.get_by_role("link", name="did differently").click()
    assert "its attempt did not complete" in text(page)
    assert [HTML in page.locator(kind).first.inner_text() for kind in (".minus", ".plus")] == [True, True]
    page.go_back()
    page.get_by_role("link", name="took back").click()
    assert "undo step note" in text(page)
    page.get_by_role("link", name="Its run").click()
    assert page.locator("h1").inner_text() == f"{site.name}.saga ↺ rolled back"


def test_a_rolled_back_saga_shows_the_authors_steps_and_each_attempt(site, page):
    page.goto(f"/?workflow={site.name}.saga&state=rolled_back")
    page.get_by_role("link", name=site.runs["saga"][:8]).click()

    assert page.locator(".box .name").all_text_contents() == ["note", "fail"]
    assert page.locator(".box .state").all_text_contents() == ["↺ rolled back", "✕ failed"]
    assert all(words in text(page) for words in (f"step fail: {HTML}", "note (compensation)", f"key {HTML}"))
    assert page.get_by_role("link", name="Open in Conductor").count() == ("CONDUCTOR_SERVER_URL" in site.env)


def test_a_failed_part_has_its_output_and_a_command_that_replays_it(site, page):
    page.goto(f"/runs/{site.runs['mapped'][:8]}")

    assert all(
        words in text(page) for words in ("2 parts: 1 ran, 1 failed", f"printed {HTML}", f"name=bad {MARKUP}")
    )
    command = page.locator("code", has_text="perago replay").inner_text()
    replayed = site.do(*shlex.split(command)[1:])
    assert (replayed.returncode, f"Now:  failed, task_terminal: {HTML}" in replayed.stdout) == (1, True)


def test_a_lone_task_is_named_by_its_fields_and_a_workflow_by_its_key(site, page):
    params = json.dumps({"name": f"bad {MARKUP}", "token": "hunter2"})
    id = site.submit("shout", "--on", site.on, "--params", params, "--wait")

    page.goto("/?state=failed")
    link = page.get_by_role("link", name=id[:8])
    assert f"name=bad {MARKUP}" in page.locator("td", has=link).inner_text()
    link.click()
    assert f"for name=bad {MARKUP}" in text(page) and "hunter2" not in page.content()
    page.goto(f"/?workflow={site.name}.saga")
    assert HTML[:40] in page.locator("td.name code").inner_text()


def test_a_file_has_its_lineage_and_is_shown_as_text(site, page):
    page.goto(f"/branches/{site.on}")
    page.get_by_label("File or folder").fill(f"out/{MARKUP}/page.html")
    page.keyboard.press("Enter")

    expect(page.locator("pre")).to_have_text(HTML)
    assert page.locator(".box").count() == 2 and f"{site.name}{MARKUP} made it" in text(page)
    page.locator(".box").first.click()
    assert page.locator("h1").inner_text() == f"raw/{MARKUP}"
    page.goto(f"/files/{site.on}/main?path=.env.live")
    assert "hunter2" not in page.content()
    page.get_by_text("last changed by").get_by_role("link").click()
    assert "hunter2" not in page.content() and ".env.live" in text(page)


def test_runs_that_need_a_person_come_first(site, page):
    page.goto(f"/?workflow={site.name}.stuck")

    assert page.locator("h2").first.inner_text() == "1 run needs a person"
    assert f"perago retry {site.runs['stuck']}" in text(page)


def test_a_run_is_kept_current(site, page):
    page.goto(f"/runs/{(id := site.submit('waiting'))}")
    expect(page.locator("main")).to_contain_text(f"perago signal {id} go", timeout=30_000)
    page.locator(".box").focus()

    site.do("signal", id, "go")

    expect(page.locator("h1")).to_contain_text("finished", timeout=30_000)
    assert page.evaluate("document.activeElement.classList.contains('box')")


def test_the_keyboard_reaches_everything_and_a_narrow_screen_scrolls_only_down(site, page):
    page.set_viewport_size({"width": 360, "height": 700})
    paths = [f"/?workflow={site.name}.stuck", f"/runs/{site.runs['mapped']}", f"/branches/{site.on}"]
    for path in [*paths, f"/commits/{site.on}/main", f"/files/{site.on}/main?path=out"]:
        page.goto(path)
        controls = page.locator("a[href], button, select, input, .scroll, pre").filter(visible=True)
        reached = set()
        for _ in range(count := controls.count()):
            page.keyboard.press("Tab")
            reached.add(controls.evaluate_all("all => all.indexOf(document.activeElement)"))

        assert reached == set(range(count)), path
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path


def test_the_api_gives_what_the_commands_print(site):
    for path, command in {
        f"runs/{site.runs['saga']}": ["status", site.runs["saga"]],
        f"runs?workflow={site.name}.saga": ["status", "--workflow", f"{site.name}.saga"],
        f"attention?workflow={site.name}.stuck": [
            "status",
            "--attention",
            "--workflow",
            f"{site.name}.stuck",
        ],
        f"branches/{site.on}": ["log", site.on],
        f"commits/{site.on}/main": ["show", site.on, "main"],
        f"files/{site.on}/main?path=out": ["why", site.on, "out"],
    }.items():
        assert httpx.get(f"{site.address}/api/{path}").json() == site.do(*command, "--json").json != [], path


def test_it_refuses_other_names_and_all_but_reading(site):
    def status(method="GET", path="/", **headers):
        reply = httpx.request(method, site.address + path, headers=headers)
        assert (
            "default-src 'none'" in reply.headers["content-security-policy"] and "Traceback" not in reply.text
        )
        return reply.status_code

    hosts = ["localhost:1", "[::1]:1", "pages.example", "127.0.0.1.example", "localhost@example", ""]
    assert [status(path="/static/page.css", Host=host) for host in hosts] == [200, 200, 421, 421, 421, 421]
    assert status("POST") == 405
    wrong = ["/?state=<b>", "/?n=0", "/runs/a b", "/branches/NO/x", f"/branches/{site.on}?page=-1"]
    missing = [
        "/runs/nothing",
        "/static/..%2Fserver.py",
        f"/commits/{site.on}/ffff",
        f"/files/{site.on}/main?path=%ff",
    ]
    assert [status(path=path) for path in (*wrong, *missing)] == [400] * len(wrong) + [404] * len(missing)
