"""An incremental pipeline: each day's CSV exports become one Parquet file, and a report sums them in euros.

A run cleans only the days that changed, and rebuilds the report only if its inputs did. It needs DuckDB:

    pip install duckdb
    perago prepare finance/main && perago put workers/sample_rates finance/main
    perago run workers/daily_sales.py --from workers/sample_days --to out

After `perago register workers/daily_sales.py --on sales/main`, any commit to raw/ there starts a run.
"""

from contextlib import AbstractContextManager
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel

from perago_runtime import Input, TaskTerminalError, Workflow, WorkspaceSpec, require_file, task

OWNER = "data@example.com"

# An order can be in several exports, and the last one wins. Sorting gives the same bytes on every run.
CLEAN = """
    select order_id, $day::date as day, upper(trim(region)) as region, upper(trim(currency)) as currency,
           quantity::integer as quantity, unit_price::decimal(12, 2) as unit_price
    from read_csv($files, header = true, all_varchar = true, union_by_name = true, filename = true)
    qualify row_number() over (partition by order_id order by filename desc) = 1
    order by order_id
"""
IN_EUROS = """
    create table sales as
    select sales.*, (quantity * unit_price * euros::decimal(12, 6))::decimal(18, 2) as revenue
    from read_parquet($days) as sales left join read_csv($rates, all_varchar = true) using (currency)
"""
REPORT = (
    "select day, region, count(*) as orders, sum(revenue) as revenue from sales group by all order by all"
)


class Day(BaseModel):
    day: date


class Orders(BaseModel):
    orders: int


class Revenue(BaseModel):
    days: int
    euros: Decimal


@task(
    name="daily.clean",
    owner_email=OWNER,
    workspace=WorkspaceSpec(prefix="clean/{day}", derived=True, post=[require_file("sales.parquet")]),
)
def clean(path: Path, params: Day, raw: Annotated[Path, Input("raw/{day}", include=["*.csv"])]) -> Orders:
    import duckdb

    files = sorted(map(str, raw.glob("*.csv")))
    with _database() as db:
        try:
            db.execute(f"create table orders as {CLEAN}", {"day": params.day, "files": files})
        except (duckdb.ConversionException, duckdb.BinderException, duckdb.InvalidInputException) as error:
            raise TaskTerminalError(f"Mend the exports of {params.day}. {error}") from None
        db.table("orders").write_parquet(str(path / "sales.parquet"))
        return Orders(orders=len(db.table("orders")))


@task(name="daily.report", owner_email=OWNER, workspace=WorkspaceSpec(prefix="report", derived=True))
def report(
    path: Path,
    days: Annotated[Path, Input("clean")],
    rates: Annotated[Path, Input("fx.csv", on="finance/main")],
) -> Revenue:
    with _database() as db:
        db.execute(IN_EUROS, {"days": sorted(map(str, days.glob("*/sales.parquet"))), "rates": str(rates)})
        if unknown := db.sql(
            "select distinct currency from sales where revenue is null order by all"
        ).fetchall():
            raise TaskTerminalError(f"fx.csv has no rate for {', '.join(str(name) for (name,) in unknown)}.")
        db.sql(REPORT).write_parquet(str(path / "revenue.parquet"))
        ((count, euros),) = db.sql(
            "select count(distinct day), coalesce(sum(revenue), 0) from sales"
        ).fetchall()
    return Revenue(days=count, euros=euros)


def _database() -> AbstractContextManager[Any]:
    """A connection for each call, so that nothing carries over."""
    import duckdb  # Here, so that the other examples work without it.

    return duckdb.connect()


flow = Workflow("sales.daily", atomic=True, watch="raw")
flow.map(clean, over="raw/{day}/")
flow.step(report)
