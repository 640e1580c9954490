import json
import os
import signal
from pathlib import Path

import pytest

from perago_runtime import history
from tests.support import eventually

HEADER = "from pathlib import Path\nfrom pydantic import BaseModel\nfrom perago_runtime import *\n"


def write(source, name="job.py"):
    Path(name).write_text(HEADER + source)


def tree(folder):
    return {
        str(path.relative_to(folder)): path.read_text() for path in Path(folder).rglob("*") if path.is_file()
    }


def test_from_and_to_move_the_prefix_and_delete_nothing(perago):
    write(
        "import os\n"
        "os.system('echo importing')\n"
        "@task(workspace=WorkspaceSpec(prefix='a/b'))\n"
        "def job(path: Path):\n"
        "    print('working')\n"
        "    (path / 'made').write_text(','.join(sorted(p.name for p in path.glob('[0-9]'))))\n"
    )
    for folder, name in (("first", "1"), ("second", "2"), ("out", "mine")):
        Path(folder).mkdir()
        Path(folder, name).write_text(name)

    perago("run", "job.py", "--from", "first")
    done = perago("run", "job.py", "--from", "second", "--to", "out", "--json")
    again = perago("run", "job.py", "--from", "second", "--json")

    assert tree("out") == {"1": "1", "2": "2", "made": "1,2", "mine": "mine"}
    assert done.json["workspace"]["ref"] == again.json["workspace"]["ref"] == next(history("local/main")).id
    assert "importing" in done.stderr and "working" in done.stderr


def test_from_the_current_folder_leaves_out_the_keys_and_our_own_data(perago, tmp_path_factory):
    write("def task(path: Path): pass")
    Path(".env").write_text("CONDUCTOR_AUTH_SECRET=hunter2")
    out = tmp_path_factory.mktemp("out")

    for _ in range(2):
        assert (
            perago(
                "run", "job.py", "--from", ".", "--to", out, env={"PYTHONDONTWRITEBYTECODE": "1"}
            ).returncode
            == 0
        )

    assert list(tree(out)) == ["job.py"]
    Path(".env.prod").touch()
    assert "--from commits .env.prod too" in perago("run", "job.py", "--from", ".").stderr


def test_a_failure_shows_the_authors_traceback_and_is_retried_only_when_asked(perago):
    write(
        "def task(path: Path, context: TaskContext):\n"
        "    (path / 'a').write_text(str(context.retry))\n"
        "    return {'share': 1 / context.retry}\n"
    )

    failed = perago("run", "job.py", "--to", "out", "--json")

    assert (failed.returncode, failed.json["state"], failed.json["workspace"]) == (1, "failed", None)
    assert failed.json["reason"] == "task_exception: ZeroDivisionError: division by zero"
    assert "1 / context.retry" in failed.stderr and "perago_runtime/" not in failed.stderr
    assert (len(list(history("local/main"))), Path("out").exists()) == (1, False)

    assert perago("run", "job.py", "--retries", "--to", "out").returncode == 0
    assert tree("out") == {"a": "1"}


def test_ctrl_c_stops_the_function_and_publishes_nothing(perago):
    write("import time\ndef task(path: Path):\n    (path / 'half').touch()\n    time.sleep(600)\n")
    running = perago.spawn("run", "job.py")
    root = Path(os.environ["PERAGO_WORKSPACE_ROOT"])
    eventually(lambda: list(root.rglob("half")))

    running.signal(signal.SIGINT)

    assert (running.wait(), len(list(history("local/main"))), list(root.rglob("half"))) == (130, 1, [])
    assert "Traceback" not in running.output()


TYPED = "class P(BaseModel):\n    count: int\ndef task(path: Path, params: P): pass\n"
MISTAKES = {
    "wrong signature": ("def task(x): pass", ["run", "job.py"], 2, "def task(path"),
    "wrong signature in check": ("def task(x): pass", ["check", "job.py"], 1, "def task(path"),
    "unknown target": (TYPED, ["run", "jbo.py"], 2, "job.py"),
    "unknown command": (TYPED, ["regster"], 2, "register"),
    "invalid params": (TYPED, ["run", "job.py", "--params", '{"count": "x"}', "--from", "."], 1, "count"),
    "params that are not JSON": (TYPED, ["run", "job.py", "--params", "count=1"], 2, "@FILE"),
    "missing params file": (TYPED, ["run", "job.py", "--params", "@p.json"], 2, "p.json"),
    "missing folder": (TYPED, ["run", "job.py", "--from", "nowhere"], 2, "nowhere"),
    "missing repository": (
        "def task(path: Path): pass",
        ["run", "job.py", "--on", "sales/main"],
        2,
        "LAKECTL_",
    ),
    "malformed location": (TYPED, ["log", "Sales/main"], 2, "lower-case"),
    "unknown commit": (TYPED, ["show", "local/main", "feedc0de"], 2, "feedc0de"),
    "worker without settings": (TYPED, ["start", "job.py"], 2, "CONDUCTOR_SERVER_URL"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_a_short_message_with_the_way_out(perago, mistake):
    source, arguments, code, words = MISTAKES[mistake]
    write(source)

    done = perago(*arguments)

    assert (done.returncode, done.stdout) == (code, "")
    assert words in done.stderr and "Traceback" not in done.stderr
    assert len(list(history("local/main"))) == 1


def test_the_embedded_back_end_serves_a_worker_and_a_submitter_in_separate_processes(perago):
    write("@task(name='ETL')\ndef load(path: Path):\n    (path / 'a').touch()\n    return {'ok': True}")
    assert "perago register" in perago("submit", "job.py").stderr

    perago("register", "job.py")
    waiting = perago.spawn("submit", "job.py", "--wait", "--json")
    eventually(lambda: "ETL waits for a worker" in waiting.stderr, 60)
    perago.spawn("start", "job.py", "--embedded")

    assert waiting.wait() == 0
    assert (json.loads(waiting.stdout)["result"], next(history("local/main")).confirmed) == (
        {"ok": True},
        True,
    )
