"""Each library as people use it, with no thought for what it keeps between calls."""

import os
from pathlib import Path

import numpy as np

from perago_runtime import RetryPolicy, TaskContext, TaskControls, WorkspaceSpec, task

np.random.seed(0)

# Importing all of them would take most of each test's time.
match LIBRARY := os.environ["TEST_LIBRARY"]:
    case "pandas":
        import pandas as pd
    case "polars":
        import polars as pl
    case "pyarrow":
        import pyarrow.csv
        import pyarrow.dataset
    case "duckdb":
        import duckdb
    case "matplotlib":
        import matplotlib.pyplot as plt
    case "scikit_learn":
        from sklearn.ensemble import BaggingRegressor
    case "httpx":
        import httpx

        CLIENT = httpx.AsyncClient(trust_env=False)


def use_pandas(path):
    frame = pd.read_csv(path / "in.csv").sample(3)
    frame.to_parquet(path / "sample.parquet")
    (path / "shown.txt").write_text(str(frame / 7))
    pd.set_option("display.precision", 1)


def use_polars(path):
    pl.scan_csv(path / "in.csv").group_by("x").sum().sort("x").sink_parquet(path / "sums.parquet")


def use_pyarrow(path):
    table = pyarrow.csv.read_csv(path / "in.csv")
    pyarrow.dataset.write_dataset(table, path / "by_x", format="parquet", partitioning=["x"])


def use_duckdb(path):
    duckdb.sql("create table if not exists t (x int, y int)")
    duckdb.execute("insert into t select * from read_csv(?)", [str(path / "in.csv")])
    duckdb.sql("select count(*), sum(y) from t").write_csv(str(path / "total.csv"))


def use_matplotlib(path):
    plt.plot(np.loadtxt(path / "in.csv", delimiter=",", skiprows=1)[:, 1])
    plt.savefig(path / "chart.png")


def use_scikit_learn(path):
    rows = np.loadtxt(path / "in.csv", delimiter=",", skiprows=1)
    model = BaggingRegressor(n_jobs=2).fit(rows[:, :1], rows[:, 1])
    np.save(path / "predicted.npy", model.predict([[1], [2]]))


async def use_httpx(path):
    reply = await CLIENT.get(os.environ["TEST_URL"])
    (path / "status").write_text(f"{reply.status_code} {len((path / 'in.csv').read_text())}")


@task(
    name=os.environ["TEST_NAME"],
    workspace=WorkspaceSpec(prefix="data"),
    controls=TaskControls(retry=RetryPolicy(count=1, delay_seconds=0)),
)
async def everyday(path: Path, params: dict, context: TaskContext) -> dict:
    if waiting := globals()[f"use_{LIBRARY}"](path):
        await waiting
    if params.get("fail_once") and not context.retry:
        raise ConnectionError("after all the work")
    return {"pid": os.getpid()}
