"""Total the orders in `sales/clean/` into `sales/summary.csv`."""

from collections import defaultdict
from decimal import Decimal
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from perago_runtime import WorkspaceSpec, require_file, require_glob, task

from .sales_csv import Sale, read_clean_sales, write_csv


class Params(BaseModel):
    by: Literal["region", "product", "month"] = "region"


class Summary(BaseModel):
    groups: int
    orders: int
    revenue: Decimal


@task(
    name="sales.summarise",
    description="Total the clean sales by region, product or month.",
    owner_email="data@example.com",
    workspace=WorkspaceSpec(
        prefix="sales", pre=[require_glob("clean/*.csv")], post=[require_file("summary.csv")]
    ),
    strict_params=True,
)
def summarise(path: Path, params: Params) -> Summary:
    sales = list(read_clean_sales(path))
    groups: dict[str, list[Sale]] = defaultdict(list)
    for sale in sales:
        groups[f"{sale.date:%Y-%m}" if params.by == "month" else getattr(sale, params.by)].append(sale)

    rows = [
        (name, len(group), sum(sale.quantity for sale in group), _revenue(group))
        for name, group in sorted(groups.items())
    ]
    write_csv(path / "summary.csv", (params.by, "orders", "units", "revenue"), rows)
    return Summary(groups=len(groups), orders=len(sales), revenue=_revenue(sales))


def _revenue(sales: list[Sale]) -> Decimal:
    return sum((sale.amount for sale in sales), Decimal("0.00"))
