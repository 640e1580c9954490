"""What a task prints belongs to its attempt."""

import asyncio
import os
from pathlib import Path

from perago_runtime.execution.output import FIRST_LINES, LAST_LINES, LONGEST_LINE, Output
from tests.execution.lives import events, write
from tests.support.waiting import eventually

CHATTY = """
    import ctypes
    def job(path: Path, params: dict):
        print("printed \\x1b[31m ${x} \\0 é")
        logging.getLogger("shop").warning("logged")
        subprocess.run("echo from a subprocess >&2", shell=True)
        print(os.environ["LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY"])
        for percent in range(101):
            print(f"\\r{percent}%", end="", file=sys.stderr, flush=True)
        print(file=sys.stderr)
        ctypes.CDLL(None).printf(b"native, with no end")
        if params["fail"] == "in it":
            raise TaskTerminalError("no") from ValueError("the cause")
        if params["fail"] == "after it":
            (path / "link").symlink_to("nowhere")
    job = task(name=os.environ["NAME"], controls=TaskControls(retry=RetryPolicy(count=0)))(job)
"""


def test_lines_go_to_the_log_with_their_ids_and_a_failure_keeps_the_last(perago, conductor, lakefs):
    write(CHATTY)
    repository = lakefs.create_repository()
    env = {**conductor.env, **lakefs.env, "NAME": repository}
    perago("register", "job.py", env=env)
    worker = perago.spawn("start", "job.py", env=env)

    for fail in ("in it", "after it", "never"):
        options = ["--on", f"{repository}/main", "--params", f'{{"fail": "{fail}"}}', "--wait", "--json"]
        waited = perago("submit", "job.py", *options, env=env)
        (attempt,) = conductor.workflow(waited.json["id"])["tasks"]
        heard = [e for e in events(worker.stderr) if e.get("task_id") == attempt["taskId"]]
        said = [(e["event"], e["level"], e["message"]) for e in heard if e["event"] in ("output", "log")]
        assert said[:4] + said[-2:] == [
            ("output", "info", "printed \x1b[31m ${x} \0 é"),
            ("log", "warning", "logged"),
            ("output", "info", "from a subprocess"),
            ("output", "info", "***"),
            ("output", "info", "100%"),
            ("output", "info", "native, with no end"),
        ]
        for shown in (waited.stderr, perago("status", waited.json["id"], env=env).stdout):
            tail = ["| printed \\x1b[31m ${x} \\x00 é", "| WARNING shop: logged", "| from a subprocess"]
            assert [line in shown for line in tail] == [fail != "never"] * 3
            assert ("ValueError: the cause" in shown) == (fail == "in it")


def test_a_crash_leaves_its_last_words_in_the_status(perago):
    write("import ctypes\ndef task(params: dict):\n    print('so far')\n    ctypes.string_at(0)")

    shown = perago("status", perago("run", "job.py", "--json").json["id"]).stdout

    assert "| so far" in shown and 'job.py", line' in shown


def test_what_a_terminal_cannot_show_is_escaped(perago):
    write("def task(params: dict):\n    print('Zoë')\n    return {'name': 'Zoë'}")

    done = perago("run", "job.py", env={"PYTHONIOENCODING": "ascii"})

    assert (done.returncode, "Zo\\xeb" in done.stdout, "Zo\\xeb" in done.stderr) == (0, True, True)


def test_a_line_is_logged_while_the_function_still_runs(perago):
    write("def task(params: dict):\n    print('began')\n    while not Path('go').exists(): time.sleep(0.02)")

    process = perago.spawn("run", "job.py", env={"PYTHONUNBUFFERED": None, "PERAGO_LOG_LEVEL": "error"})
    eventually(lambda: "job: began" in process.stderr, 90)
    Path("go").touch()

    assert process.wait() == 0


async def flood(chunks):
    heard, (reading, writing) = [], os.pipe()
    output = Output(reading, lambda name, **fields: heard.append((name, fields)))

    def print_all():
        with open(writing, "wb") as pipe:
            pipe.writelines(chunks)

    await asyncio.to_thread(print_all)
    last = output.pass_to(print)
    output.close()
    return heard, last


async def test_a_flood_is_counted_and_its_start_and_end_are_logged():
    heard, last = await flood(b"%d\n" % number for number in range(500_000))

    logged = [int(fields["text"]) for name, fields in heard if name == "output"]
    assert logged[:FIRST_LINES] == list(range(FIRST_LINES)) and logged == sorted(set(logged))
    assert len(logged) + sum(fields.get("lines", 0) for _, fields in heard) == 500_000
    assert len(logged) < 100_000
    assert list(map(int, last)) == logged[-LAST_LINES:] == list(range(500_000 - LAST_LINES, 500_000))


async def test_bytes_that_are_no_text_and_a_line_that_never_ends_are_bounded():
    heard, last = await flood([b"\xff\n", *[b"x" * 2**20] * 64])

    assert heard[0] == ("output", {"text": "\\xff"})
    assert max(len(fields.get("text", "")) for _, fields in heard) < LONGEST_LINE + 10
    assert len("".join(last)) <= 500 * LAST_LINES
