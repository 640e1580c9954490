"""One call's habits never fail another, and never cost a function its own result or exception."""

from pathlib import Path

import pytest

from tests.execution.lives import run_steps, write

SURVEY = """
    import builtins, contextvars, decimal, gc, io, json, locale, random, resource, socket, tempfile, warnings
    VARIABLE = contextvars.ContextVar("variable", default=0)
    decimal.getcontext()
    ONCE = TaskControls(retry=RetryPolicy(count=0))

    @task(controls=ONCE)
    def survey(path: Path):
        print("still printing")
        os.write(2, b"on both streams\\n")
        warnings.warn("only a warning")
        with tempfile.TemporaryFile() as file:
            file.write(b"x" * 100)
        state = [
            os.getcwd(), os.umask(0o22), dict(os.environ), sys.path, sys.argv, sys.getrecursionlimit(),
            [signal.getsignal(n) for n in range(1, 32)], signal.pthread_sigmask(signal.SIG_BLOCK, ()),
            signal.getitimer(signal.ITIMER_REAL), socket.getdefaulttimeout(), decimal.Decimal(1) / 3,
            resource.getrlimit(resource.RLIMIT_NOFILE), resource.getrlimit(resource.RLIMIT_FSIZE),
            VARIABLE.get(), gc.isenabled(),
            logging.root.manager.disable, locale.setlocale(locale.LC_ALL),
            tempfile.gettempdir(), sys.gettrace(), os.nice(0), time.time() > 0,
            sys.stdin.read(), json.dumps({}),
            subprocess.run(["false"]).returncode, "plugin" in sys.modules,
        ]
        return {"pid": os.getpid(), "state": repr(state), "random": random.random()}
"""

PUT_BACK = [
    "os.chdir(path)",
    "os.mkdir(path / 'gone'); os.chdir(path / 'gone'); os.rmdir(path / 'gone')",
    "os.umask(0o777)",
    "sys.path.insert(0, 'elsewhere'); sys.argv[:] = ['tool', '--flag']",
    "signal.signal(signal.SIGCHLD, signal.SIG_IGN); signal.signal(signal.SIGPIPE, signal.SIG_DFL)",
    "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]); signal.alarm(100)",
    "sys.stdout = sys.stderr = None; sys.stdin = io.StringIO('typed')",
    "os.dup2(os.open(os.devnull, os.O_RDONLY), 2); os.close(1)",
    "socket.setdefaulttimeout(0.001); tempfile.tempdir = str(path)",
    "decimal.getcontext().prec = 2; VARIABLE.set(1); random.seed(1)",
    "warnings.simplefilter('error'); logging.disable(); gc.disable()",
    "sys.setrecursionlimit(len(__import__('traceback').extract_stack()) + 12)",
    "sys.settrace(lambda *_: None)",
    "resource.setrlimit(resource.RLIMIT_FSIZE, (10, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))",
    "resource.setrlimit(resource.RLIMIT_NOFILE, (5, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))",
    "asyncio.get_event_loop().close()",
    "json.dumps = None; builtins.open = None",
]
FOR_GOOD = [
    "os.environ['TZ'] = 'Asia/Tokyo'; time.tzset()",
    "sys.stdout.close(); sys.stderr.close()",
    "os.nice(1); resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))",
    "os.closerange(3, 4096)",
    "time.time = lambda: 0.0",
    "(path / 'plugin.py').touch(); sys.path.append(str(path)); import plugin",
]


def habits(lines):
    tasks = (
        f"    @task(controls=ONCE)\n    def habit_{number}(path: Path):\n"
        f"        (path / 'made').write_text('{number}')\n        {line}\n"
        f"        return {{'kept': {number}}}\n"
        for number, line in enumerate(lines)
    )
    steps = [name for number in range(len(lines)) for name in (f"habit_{number}", "survey")]
    return SURVEY + "".join(tasks), "survey", *steps


@pytest.mark.parametrize(("lines", "processes"), [(PUT_BACK, 1), (FOR_GOOD, len(FOR_GOOD) + 1)])
def test_the_next_call_finds_the_process_as_the_first_did(perago, lines, processes):
    done, results = run_steps(perago, *habits(lines), options=["--to", "out"])

    surveys = results[::2]
    assert dict(zip(lines, results[1::2], strict=True)) == {line: {"kept": n} for n, line in enumerate(lines)}
    for line, survey in zip(lines, surveys[1:], strict=True):
        assert isinstance(survey, dict) and survey["state"] == surveys[0]["state"], (line, survey)
    assert len({survey["pid"] for survey in surveys}) == processes
    assert len({survey["random"] for survey in surveys}) == len(surveys)
    assert done.stderr.count("still printing") == done.stderr.count("on both streams") == len(surveys)
    assert Path("out/made").read_text() == str(len(lines) - 1)
    assert "warning: " not in done.stderr.replace("UserWarning: ", "")


def test_a_function_that_uses_up_all_descriptors_still_publishes_whole_files(perago):
    source = """
        import resource
        KEPT = []
        def leaks(path: Path):
            KEPT.append(open(path / "open", "w"))
            KEPT[0].write("flushed")
            resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))
            try:
                while True:
                    KEPT.append(open(os.devnull))
            except OSError:
                return {}
        def reads(path: Path):
            return {"text": (path / "open").read_text()}
    """

    assert run_steps(perago, source, "leaks", "reads")[1] == [{}, {"text": "flushed"}]


def test_what_an_import_sets_stays_even_inside_a_function(perago):
    Path("lazy.py").write_text("import os\nos.environ['FROM_IMPORT'] = 'set'\nos.umask(0o27)\n")
    source = """
        import random
        random.seed(7)
        def step(params: dict):
            import lazy
            return {"all": [os.getpid(), os.environ["FROM_IMPORT"], os.umask(0o27), random.random()]}
    """

    _, (first, second) = run_steps(perago, source, "step", "step")

    assert (first, first["all"][1:3]) == (second, ["set", 0o27])


def test_an_odd_exception_is_still_the_functions_own(perago):
    source = """
        class Mute(Exception):
            def __str__(self): raise RuntimeError
        class Bare(TaskTerminalError):
            def __init__(self): pass
        once = task(controls=TaskControls(retry=RetryPolicy(count=0)))
        @once
        def mute(params: dict): raise Mute
        @once
        def bare(params: dict): raise Bare
        @once
        def base(params: dict): raise TaskExecutionError("of 0.6.1")
        @once
        def homeless(params: dict):
            sys.stderr.close()
            raise KeyError("\\udcff")
    """

    _, reasons = run_steps(perago, source, "mute", "bare", "base", "homeless")

    assert reasons == [
        "task_exception: Mute",
        "task_terminal",
        "task_failed: of 0.6.1",
        "task_exception: KeyError: '\\udcff'",
    ]


def test_a_relative_path_is_pointed_out_and_a_task_that_changes_nothing_is_left_alone(perago):
    write("""
        def stray(path: Path): Path("report.csv").write_text("1")
        def idle(path: Path): print("looked")
    """)

    stray, idle = perago("run", "job.py:stray"), perago("run", "job.py:idle")

    assert "'report.csv' was written in the folder that the worker was launched from" in stray.stderr
    assert "warning" not in idle.stderr
