"""Libraries that keep files open, patch the standard library, or write down where they ran."""

import re
from pathlib import Path

import pytest

from tests.docs.test_examples import follow
from tests.execution.lives import run_steps, write

pytestmark = pytest.mark.timeout(900)


def test_a_database_on_the_default_connection_needs_a_fresh_process_and_the_message_says_so(perago):
    source = """
        import duckdb
        def attach(path: Path):
            duckdb.sql(f"attach '{path}/shop.duckdb' as shop; create table shop.t as select 7 as n")
        @task(controls=TaskControls(retry=RetryPolicy(count=0)))
        def plain(path: Path): attach(path)
        @task(fresh_process=True)
        def fresh(path: Path): attach(path)
        def read(path: Path):
            with duckdb.connect(path / "shop.duckdb", read_only=True) as shop:
                return {"n": shop.sql("from t").fetchall()[0][0], "files": os.listdir(path)}
    """

    _, (refused, _, read) = run_steps(perago, source, "plain", "fresh", "read")

    assert refused.startswith("file_still_open") and "fresh_process=True" in refused
    assert read == {"n": 7, "files": ["shop.duckdb"]}


def test_libraries_that_a_function_imports_and_uses_tidily_keep_their_process(perago):
    source = """
        def tidy(path: Path):
            import duckdb, joblib, matplotlib.pyplot as plt, numpy, pandas, sklearn
            frame = pandas.DataFrame({"x": [1, 2]})
            duckdb.sql("select sum(x) from frame").df().plot().figure.savefig(path / "chart.png")
            plt.close()
            joblib.Parallel(n_jobs=2)(joblib.delayed(len)(numpy.zeros(10**6)) for _ in range(4))
            return {"pid": os.getpid()}
    """

    done, (first, second) = run_steps(perago, source, "tidy", "tidy", timeout=600)

    assert (first, "warning" in done.stderr) == (second, False)


@pytest.mark.parametrize(
    "leaves",
    ["create view v as select 1", "create macro m(a) as a", "set variable day = 1", "set threads = 1"],
)
def test_nothing_that_one_call_tells_duckdb_reaches_the_next(perago, leaves):
    source = f"""
        import duckdb
        def step(params: dict):
            duckdb.sql({leaves!r})
            return {{"pid": os.getpid()}}
    """

    _, (first, second) = run_steps(perago, source, "step", "step")

    assert first["pid"] != second["pid"]


def test_a_crash_leaves_no_shared_memory_of_a_pool(perago):
    write("""
        import joblib
        def task(params: dict):
            joblib.Parallel(n_jobs=2)(joblib.delayed(abs)(n) for n in range(4))
            print("held:", *Path("/dev/shm").glob(f"sem.loky-{os.getpid()}-*"))
            os.kill(os.getpid(), signal.SIGKILL)
    """)

    held = re.search("held: (.+)", perago("run", "job.py").stderr)[1].split()

    assert held and not any(Path(name).exists() for name in held)


def test_a_module_that_gevent_patches_runs_and_only_replay_refuses_it(perago, conductor):
    source = """
        import gevent.monkey
        gevent.monkey.patch_all()
        def green(path: Path, context: TaskContext):
            gevent.joinall([gevent.spawn(time.sleep, 0.01), gevent.spawn((path / "a").touch)])
            context.progress(1)
            return {"pid": os.getpid()}
    """

    done, (first, second) = run_steps(perago, source, "green", "green")
    replayed = perago("replay", done.json["steps"]["0"]["task_id"], "job.py")

    assert (first["pid"], "warning" in done.stderr) == (second["pid"], False)
    assert perago("register", "job.py:green", env=conductor.env).returncode == 0
    assert (replayed.returncode, "gevent" in replayed.stderr) == (2, True)


def test_an_mlflow_file_store_in_the_folder_is_warned_of_and_then_refused(perago):
    write("""
        import mlflow
        def task(path: Path):
            mlflow.set_tracking_uri((path / "mlruns").as_uri())
            mlflow.set_experiment("prices")
            with mlflow.start_run():
                mlflow.log_text("weights", "model.txt")
    """)

    first, second = (perago("run", "job.py", env={"MLFLOW_ALLOW_FILE_STORE": "true"}) for _ in range(2))

    assert (first.returncode, "absolute path" in first.stderr) == (0, True)
    assert (second.returncode, "attempt" in second.stderr) == (1, True)


def test_the_guide():
    output = follow("docs/guides/libraries.md", patience=800)

    assert "warning" not in output
    for expected in ('"rows": 3', '"total": 12', '"runs": 2', '"rows": 6', '"signed": true'):
        assert expected in output
    assert {"chart.png", "totals.parquet", "shop.duckdb", "model.pickle"} <= {
        f.name for f in Path().rglob("*")
    }
