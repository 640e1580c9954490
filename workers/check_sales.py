"""A quality gate on `sales/clean/`. It only reads, so it never makes a commit."""

import datetime as dt
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from pydantic import BaseModel, Field

from perago_runtime import TaskTerminalError, WorkspaceSpec, require_glob, task

from .sales_csv import Sale, read_clean_sales

PROBLEMS_SHOWN = 3


class Limits(BaseModel):
    min_rows: int = Field(1, ge=1)
    max_unit_price: Decimal = Field(Decimal(10_000), gt=0)


class Report(BaseModel):
    rows: int
    first_date: dt.date
    last_date: dt.date


@task(
    name="sales.check",
    description="Fail unless the clean sales are plausible.",
    owner_email="data@example.com",
    workspace=WorkspaceSpec(prefix="sales", read_only=True, pre=[require_glob("clean/*.csv")]),
    strict_params=True,
)
def check(path: Path, params: Limits) -> Report:
    sales = list(read_clean_sales(path))
    if len(sales) < params.min_rows:
        raise TaskTerminalError(
            f"clean/ holds {len(sales)} rows, and min_rows is {params.min_rows}. "
            "Add the missing exports, or lower min_rows."
        )
    if problems := list(_problems(sales, params)):
        more = len(problems) - PROBLEMS_SHOWN
        shown = "; ".join(problems[:PROBLEMS_SHOWN]) + (f"; and {more} more" if more > 0 else "")
        raise TaskTerminalError(f"{shown}. Correct the exports in raw/, and run sales.clean again.")
    dates = [sale.date for sale in sales]
    return Report(rows=len(sales), first_date=min(dates), last_date=max(dates))


def _problems(sales: list[Sale], limits: Limits) -> Iterator[str]:
    seen: set[str] = set()
    for sale in sales:
        if sale.order_id in seen:
            yield f"{sale.source}: order {sale.order_id!r} is repeated"
        if sale.quantity < 1:
            yield f"{sale.source}: quantity {sale.quantity} is below 1"
        if sale.unit_price < 0:
            yield f"{sale.source}: unit_price {sale.unit_price} is negative"
        if sale.unit_price > limits.max_unit_price:
            yield f"{sale.source}: unit_price {sale.unit_price} is above max_unit_price"
        seen.add(sale.order_id)
