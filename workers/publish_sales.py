"""An atomic pipeline: readers of the branch see all of its output, or none of it.

It cleans the exports, builds two reports side by side, checks that they add up, and publishes one commit.

Try it with: perago run workers/publish_sales.py --from workers/sample_repository --to out
"""

import json
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

from pydantic import BaseModel, Field

from perago_runtime import TaskTerminalError, Workflow, WorkspaceSpec, require_file, task

from .check_sales import Limits, check
from .clean_sales import clean
from .sales_csv import Format, Sale, read_clean_sales, write_csv

OWNER = "data@example.com"


class Params(BaseModel):
    format: Format = Field(default_factory=Format)
    limits: Limits = Field(default_factory=Limits)


class Totals(BaseModel):
    """Small enough to travel as a result. Bulk data goes from step to step in the folder."""

    revenue: Decimal
    by_region: dict[str, Decimal]
    by_month: dict[str, Decimal]


class Figures(BaseModel):
    revenue: dict[str, Decimal]


class Expected(BaseModel):
    revenue: Decimal


@task(name="sales.total", owner_email=OWNER, workspace=WorkspaceSpec(prefix="sales", read_only=True))
def total(path: Path) -> Totals:
    sales = list(read_clean_sales(path))

    def revenue_by(key: Callable[[Sale], str]) -> dict[str, Decimal]:
        groups: dict[str, Decimal] = defaultdict(Decimal)
        for sale in sales:
            groups[key(sale)] += sale.amount
        return groups

    return Totals(
        revenue=sum((sale.amount for sale in sales), Decimal("0.00")),
        by_region=revenue_by(lambda sale: sale.region),
        by_month=revenue_by(lambda sale: f"{sale.date:%Y-%m}"),
    )


@task(name="reports.regions", owner_email=OWNER, workspace=WorkspaceSpec(prefix="reports/regions"))
def regions(path: Path, params: Figures) -> None:
    write_csv(path / "revenue.csv", ("region", "revenue"), sorted(params.revenue.items()))


@task(name="reports.months", owner_email=OWNER, workspace=WorkspaceSpec(prefix="reports/months"))
def months(path: Path, params: Figures) -> None:
    write_csv(path / "revenue.csv", ("month", "revenue"), sorted(params.revenue.items()))


@task(
    name="reports.reconcile",
    description="Fail unless every report adds up to the revenue.",
    owner_email=OWNER,
    workspace=WorkspaceSpec(
        prefix="reports",
        read_only=True,
        pre=[require_file("regions/revenue.csv"), require_file("months/revenue.csv")],
    ),
)
def reconcile(path: Path, params: Expected) -> Expected:
    for report in sorted(path.glob("*/revenue.csv")):
        rows = report.read_text(encoding="utf-8").splitlines()[1:]
        if (found := sum(Decimal(row.rpartition(",")[2]) for row in rows)) != params.revenue:
            raise TaskTerminalError(f"{report.relative_to(path)} adds up to {found}, not {params.revenue}.")
    return params


@task(name="reports.index", owner_email=OWNER, workspace=WorkspaceSpec(prefix="reports"))
def index(path: Path) -> None:
    reports = sorted(report.relative_to(path).as_posix() for report in path.glob("*/*.csv"))
    (path / "index.json").write_text(json.dumps(reports, indent=2) + "\n", encoding="utf-8")


flow = Workflow("sales.publish", params=Params, atomic=True)
flow.step(clean, params=flow.params.format)
flow.step(check, params=flow.params.limits)
totals = flow.step(total)
by_region = flow.step(regions, params={"revenue": totals.result.by_region})
by_month = flow.step(months, params={"revenue": totals.result.by_month}, after=[totals])
flow.step(reconcile, params={"revenue": totals.result.revenue}, after=[by_region, by_month])
flow.step(index, follow_up=True)
