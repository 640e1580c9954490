"""What a module does at import stays in its process, and a task runs only on its worker's code."""

import os
import signal
from pathlib import Path

import pytest

from perago_runtime import history
from tests.execution.lives import events, write
from tests.support.waiting import eventually

MEDDLES = """
    import argparse, logging.config, socket, warnings
    N = asyncio.run(asyncio.sleep(0, 3))
    argparse.ArgumentParser().parse_args()
    logging.config.dictConfig({"version": 1})
    logging.disable()
    print("imported")
    sys.stdout = sys.stderr = open(os.devnull, "w")
    os.environ.update(PERAGO_HOME="/nowhere", CONDUCTOR_SERVER_URL="no url")
    os.makedirs("elsewhere", exist_ok=True)
    os.chdir("elsewhere")
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    socket.setdefaulttimeout(0.001)
    warnings.simplefilter("error")
    def task(path: Path, params: dict):
        (path / "n").write_text(str(N))
        return {"n": N}
"""


def start(perago, target="job.py", *options):
    assert perago("register", target).returncode == 0
    worker = perago.spawn("start", target, "--embedded", *options)
    eventually(lambda: events(worker.stderr, "ready") or worker.returncode is not None, 120)
    return worker


def test_what_check_accepts_every_command_accepts(perago):
    write(MEDDLES)
    write("def other(params: dict): pass", "second.py")

    assert perago("check", "job.py", "second.py:other", "--json").json["tasks"] == ["job", "second.other"]
    assert (perago("extract", "job.py", "-o", "job.json").returncode, Path("job.json").exists()) == (0, True)
    ran = perago("run", "job.py", "--to", "out", "--json")
    worker = start(perago)
    submitted = perago("submit", "job.py", "--wait", "--json")
    worker.signal(signal.SIGTERM)

    assert ran.json["result"] == submitted.json["result"] == {"n": 3}
    assert (Path("out/n").read_text(), ran.stderr.count("imported"), "published" in ran.stderr) == (
        "3",
        1,
        True,
    )
    assert worker.wait() == 0
    assert {"output", "ready", "ended", "stopped"} <= {event["event"] for event in events(worker.stderr)}


@pytest.mark.parametrize(
    ("line", "words"),
    [("os._exit(0)", "exited with status 0"), ("__import__('ctypes').string_at(0)", "killed by SIGSEGV")],
)
def test_a_module_that_ends_its_process_is_named_as_the_cause(perago, line, words):
    write(line)

    done = perago("check", "job.py", "--json")

    assert (done.returncode, words in done.json["error"]) == (1, True)


def test_a_thread_that_never_ends_holds_up_no_command(perago):
    write("threading.Thread(target=time.sleep, args=[300]).start()\ndef task(params: dict): pass")

    assert perago("check", "job.py").stdout == "ok: job\n"


EDITED = """
    @task(workspace=WorkspaceSpec(prefix=Path("prefix").read_text()))
    def job(path: Path, params: dict):
        if params.get("lazily"):
            import helper
        (path / "by").write_text("old")
        return {"pid": os.getpid()}
"""


@pytest.mark.parametrize("edit", ["job.py", "helper.py", "prefix"])
def test_a_worker_whose_code_was_edited_hands_its_task_back_and_exits(perago, edit):
    write(EDITED)
    Path("helper.py").write_text("old = 1")
    Path("prefix").write_text("old")
    worker = start(perago)
    pid = perago("submit", "job.py", "--wait", "--json").json["result"]["pid"]
    before = list(history("local/main"))

    Path(edit).write_text(Path(edit).read_text().replace("old", "new"))
    if edit != "helper.py":
        os.kill(pid, signal.SIGKILL)
    run = perago("submit", "job.py", "--params", '{"lazily": true}').stdout.strip()

    assert worker.wait() == 1
    (said,) = events(worker.stderr, "code_changed")
    assert ("The declaration of job.job" if edit == "prefix" else edit) + " has changed" in said["message"]
    assert list(history("local/main")) == before
    start(perago)
    status = eventually(lambda: (s := perago("status", run, "--json").json)["state"] == "finished" and s, 120)
    assert status["steps"]["job.job"]["attempts"] == 1


def test_a_stamp_names_the_code_and_cached_bytecode_cannot_hide_an_edit(perago):
    write("import helper\ndef task(path: Path): (path / 'n').write_text(helper.N)")
    codes = []
    for number in "12":
        Path("helper.py").write_text(f"N = '{number}'")
        os.utime("helper.py", (1e9, 1e9))
        ref = perago("run", "job.py", "--to", "out", "--json", env={"PYTHONDONTWRITEBYTECODE": None}).json
        assert Path("out/n").read_text() == number
        codes.append(
            perago("show", "local/main", ref["workspace"]["ref"], "--json").json["stamp"]["perago.code"]
        )

    assert len(set(codes)) == 2
    assert codes[1] in perago("show", "local/main", ref["workspace"]["ref"]).stdout
