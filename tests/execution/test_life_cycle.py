"""A task process from its first call to its exit."""

import os
import sys
from pathlib import Path

import pytest

from perago_runtime import task
from perago_runtime.testing import run_task
from tests.execution.lives import run_steps, write
from tests.support.waiting import eventually

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


def test_a_retry_does_not_see_what_the_failed_attempt_left_in_the_module(perago):
    write("""
        SEEN = []
        def task(params: dict, context: TaskContext):
            SEEN.append(context.retry)
            if context.retry < 2:
                raise [ValueError, TaskFailed][context.retry]("once more")
            return {"seen": SEEN}
    """)

    assert perago("run", "job.py", "--retries", "--json").json["result"] == {"seen": [2]}


def test_a_fresh_process_is_unused_and_is_not_used_again(perago):
    source = """
        CALLS = []
        def warm(params: dict):
            CALLS.append(os.getpid())
            return {"calls": CALLS}
        @task(fresh_process=True)
        def fresh(params: dict):
            return warm(params)
    """

    done, results = run_steps(perago, source, "warm", "fresh", "fresh", "warm")

    first, second, third, last = (result["calls"] for result in results)
    assert (len({*first, *second, *third}), len(second), len(third), last) == (3, 1, 1, first * 2)
    assert "warning" not in done.stderr


def test_a_fresh_process_exits_before_its_folder_is_checked_and_read(perago):
    write("""
        @task(fresh_process=True, workspace=WorkspaceSpec(post=[require_file("late")]))
        def job(path: Path):
            native = os.open(path / "db", os.O_WRONLY | os.O_CREAT)
            atexit.register(os.write, native, b"closed at exit")
            threading.Timer(0.3, (path / "late").write_text, ["waited for"]).start()
    """)

    assert perago("run", "job.py", "--to", "out").returncode == 0
    assert (Path("out/db").read_text(), Path("out/late").read_text()) == ("closed at exit", "waited for")


@linux
def test_a_fresh_process_that_ends_badly_publishes_nothing(perago):
    source = """
        once = dict(fresh_process=True, controls=TaskControls(retry=RetryPolicy(count=0)))
        @task(**once)
        def crashes(path: Path):
            os.open(path / "db", os.O_WRONLY | os.O_CREAT)
            atexit.register(os._exit, 9)
        @task(**once)
        def leaves_a_writer(path: Path):
            subprocess.Popen(["sleep", "300"], stdout=open(path / "half", "w"))
    """

    _, reasons = run_steps(perago, source, "crashes", "leaves_a_writer", options=["--to", "out"])

    assert "process_died: The function returned, but its process exited with status 9" in reasons[0]
    assert "file_still_open: 'half'" in reasons[1]
    assert not list(Path().glob("out/*"))


def test_a_thread_that_is_cut_off_in_a_file_publishes_nothing(perago):
    write("""
        def task(path: Path):
            def later():
                while threading.main_thread().is_alive():
                    time.sleep(0.01)
                with open(path / "half", "w"):
                    time.sleep(300)
            threading.Thread(target=later).start()
    """)

    assert perago("run", "job.py", "--json").json["reason"].startswith("file_still_open: 'half'")


@task(fresh_process=True)
def whose_process(params: dict):
    return {"pid": os.getpid()}


def test_a_test_of_a_fresh_task_gets_a_process_too():
    assert run_task(whose_process).result["pid"] != os.getpid()


ASYNC_STEPS = """
    KEPT = {}
    async def step(params: dict):
        loop = KEPT.setdefault("loop", asyncio.get_running_loop())
        await loop.run_in_executor(None, time.sleep, 0)
        return {"pid": os.getpid()}
    async def in_a_folder(path: Path):
        return await step({})
    def own_loop(params: dict):
        return asyncio.run(asyncio.sleep(0, {"pid": os.getpid()}))
    async def forgets(params: dict):
        async def flush(): await asyncio.sleep(300)
        KEPT["task"] = asyncio.create_task(flush())
        return await step({})
"""


def test_async_steps_share_one_loop_and_none_inherits_anothers_coroutines(perago):
    done, results = run_steps(perago, ASYNC_STEPS, "in_a_folder", "own_loop", "step", "forgets", "step")

    assert [result == results[0] for result in results] == [True, True, True, True, False]
    assert done.stderr.count("warning") == done.stderr.count("left the asyncio task 'flush' behind") == 1


def test_async_tasks_share_one_loop_in_tests_too():
    import asyncio

    loops = []

    async def task(params: dict):
        loops.append(asyncio.get_running_loop())

    run_task(task), run_task(task)

    assert loops[0] is loops[1]


TIDY = """
    import tempfile
    SCRATCH = tempfile.TemporaryDirectory(dir=".", prefix="scratch-")
    def task(params: dict):
        atexit.register(Path("flushed").absolute().touch)
        Path("began").touch()
        if params.get("do") == "raise":
            raise ValueError
        if params.get("do") == "hang":
            time.sleep(300)
"""


@pytest.mark.parametrize("do", ["return", "raise", "hang"])
def test_a_process_exits_normally_however_its_last_call_ended(perago, do):
    write(TIDY)

    process = perago.spawn("run", "job.py", "--params", f'{{"do": "{do}"}}')
    if do == "hang":
        eventually(Path("began").exists, 90)
        process.signal(2)
    process.wait(120)

    assert (Path("flushed").exists(), list(Path().glob("scratch-*"))) == (True, [])


POOLS = """
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
    KEPT = {}
    def pools():
        if not KEPT:
            spawn = multiprocessing.get_context("spawn")
            KEPT.update(a=ThreadPoolExecutor(2), b=ProcessPoolExecutor(1, spawn), c=spawn.Pool(1))
        return KEPT.values()
    def uses(path: Path):
        return {"pid": os.getpid(), "sums": [sum(pool.map(abs, [-1, -2])) for pool in pools()]}
    def busy_thread(path: Path):
        KEPT["a"].submit(time.sleep, 1.5)
        return {"pid": os.getpid()}
    def standing_inside(path: Path):
        KEPT["b"].submit(os.chdir, path).result()
        return {"pid": os.getpid()}
"""


@linux
def test_an_idle_pool_keeps_no_process_from_reuse_but_a_busy_one_does(perago):
    done, results = run_steps(perago, POOLS, "uses", "uses", "busy_thread", "uses", "standing_inside", "uses")

    pids = [result["pid"] for result in results]
    assert [pids.index(pid) for pid in pids] == [0, 0, 0, 3, 3, 5]
    assert done.stderr.count("warning") == 2
