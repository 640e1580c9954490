"""An atomic pipeline: readers of the branch see all of its output, or none of it.

It cleans the exports, builds two reports side by side, checks that they add up, and publishes one commit.

Try it with: perago run workers/publish_sales.py --from workers/sample_repository --to out
"""

import json
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field

from perago_runtime import Input, TaskTerminalError, Workflow, WorkspaceSpec, task

from .check_sales import Limits, check
from .clean_sales import clean
from .sales_csv import Format, Sale, read_clean_sales, write_csv

OWNER = "data@example.com"


class Params(BaseModel):
    format: Format = Field(default_factory=Format)
    limits: Limits = Field(default_factory=Limits)


class Revenue(BaseModel):
    """Small values travel as results. Bulk data goes from step to step as files."""

    revenue: Decimal


Sales = Annotated[Path, Input("sales", include=["clean"])]
Reports = Annotated[Path, Input("reports", include=["regions", "months"])]


@task(name="sales.total", owner_email=OWNER)
def total(sales: Sales) -> Revenue:
    return Revenue(revenue=sum((sale.amount for sale in read_clean_sales(sales)), Decimal("0.00")))


@task(
    name="reports.regions", owner_email=OWNER, workspace=WorkspaceSpec(prefix="reports/regions", derived=True)
)
def regions(path: Path, sales: Sales) -> None:
    write_csv(path / "revenue.csv", ("region", "revenue"), _revenue_by(sales, lambda sale: sale.region))


@task(
    name="reports.months", owner_email=OWNER, workspace=WorkspaceSpec(prefix="reports/months", derived=True)
)
def months(path: Path, sales: Sales) -> None:
    write_csv(
        path / "revenue.csv", ("month", "revenue"), _revenue_by(sales, lambda sale: f"{sale.date:%Y-%m}")
    )


@task(
    name="reports.reconcile",
    description="Fail unless every report adds up to the revenue.",
    owner_email=OWNER,
)
def reconcile(params: Revenue, reports: Reports) -> Revenue:
    for report in sorted(reports.glob("*/revenue.csv")):
        rows = report.read_text(encoding="utf-8").splitlines()[1:]
        if (found := sum(Decimal(row.rpartition(",")[2]) for row in rows)) != params.revenue:
            raise TaskTerminalError(
                f"{report.relative_to(reports)} adds up to {found}, not {params.revenue}."
            )
    return params


@task(
    name="reports.index", owner_email=OWNER, workspace=WorkspaceSpec(prefix="reports", include=["index.json"])
)
def index(path: Path, reports: Reports) -> None:
    names = sorted(report.relative_to(reports).as_posix() for report in reports.glob("*/*.csv"))
    (path / "index.json").write_text(json.dumps(names, indent=2) + "\n", encoding="utf-8")


def _revenue_by(sales: Path, key: Callable[[Sale], str]) -> list[tuple[str, Decimal]]:
    groups: dict[str, Decimal] = defaultdict(Decimal)
    for sale in read_clean_sales(sales):
        groups[key(sale)] += sale.amount
    return sorted(groups.items())


flow = Workflow("sales.publish", params=Params, atomic=True)
flow.step(clean, params=flow.params.format)
flow.step(check, params=flow.params.limits)
totals = flow.step(total)
flow.step(regions)
flow.step(months, after=[totals])
flow.step(reconcile, params=totals.result)  # It waits for both reports, since it reads them.
flow.step(index, follow_up=True)
