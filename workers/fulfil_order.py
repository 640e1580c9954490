"""A saga: reserve stock, wait for an approval, charge, invoice and ship. If a step fails, all is taken back.

Try it with:
    perago run workers/fulfil_order.py --params '{"id": "A-1", "sku": "beans", "amount": "18.50"}' \\
        --signal 'approved={"by": "sam"}'
Add "country": "AQ" to the params to see it roll back.

All runs write to invoices/, so of two that overlap on one branch, the later to get there rolls back.
"""

from decimal import Decimal
from pathlib import Path

from pydantic import BaseModel, Field

from perago_runtime import TaskContext, TaskTerminalError, Workflow, WorkspaceSpec, task

from . import shop

OWNER = "orders@example.com"
NOT_SERVED = {"AQ"}


class Order(BaseModel):
    id: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9-]*$")
    sku: str
    amount: Decimal = Field(gt=0)
    country: str = "NL"


class Reservation(BaseModel):
    id: str


class Payment(BaseModel):
    id: str
    amount: Decimal


class Bill(BaseModel):
    order: Order
    payment: str
    approved_by: str


class Shipment(BaseModel):
    tracking: str


@task(name="orders.reserve", owner_email=OWNER)
def reserve(order: Order, context: TaskContext) -> Reservation:
    # A request that was held up can arrive after its own release, and must not hold the stock again.
    if shop.look_up("stock", context.idempotency_key) != "released":
        shop.record("stock", context.idempotency_key, "held")
    return Reservation(id=context.idempotency_key)


@task(name="orders.commit_stock", owner_email=OWNER)
def commit_stock(reservation: Reservation) -> None:
    shop.record("stock", reservation.id, "sold")


@task(name="orders.release", owner_email=OWNER)
def release(reservation: Reservation | None, context: TaskContext) -> None:
    # None means that reserve was cut off. The context has that step's key, so the hold is found all the same.
    shop.record("stock", reservation.id if reservation else context.idempotency_key, "released")


@task(name="orders.charge", owner_email=OWNER)
def charge(order: Order, context: TaskContext) -> Payment:
    if shop.look_up("payments", context.idempotency_key) != "refunded":
        shop.record("payments", context.idempotency_key, "charged")
    return Payment(id=context.idempotency_key, amount=order.amount)


@task(name="orders.refund", owner_email=OWNER)
def refund(payment: Payment | None, context: TaskContext) -> None:
    shop.record("payments", payment.id if payment else context.idempotency_key, "refunded")


@task(name="orders.invoice", owner_email=OWNER, workspace=WorkspaceSpec(prefix="invoices"))
def invoice(path: Path, bill: Bill) -> None:
    (path / f"{bill.order.id}.json").write_text(bill.model_dump_json(indent=2) + "\n", encoding="utf-8")


@task(name="orders.ship", owner_email=OWNER)
def ship(order: Order) -> Shipment:
    if order.country in NOT_SERVED:
        raise TaskTerminalError(f"No carrier serves {order.country}.")
    return Shipment(tracking=f"{order.country}-{order.id}")


flow = Workflow("orders.fulfil", params=Order, on_advance="rebase")
flow.step(reserve, params=flow.params, confirm=commit_stock, compensate=release)
approval = flow.wait_for_signal("approved", timeout="1d")
payment = flow.step(charge, params=flow.params, compensate=refund)
flow.step(
    invoice,
    params={"order": flow.params, "payment": payment.result.id, "approved_by": approval.result.by},
    compensate="undo",
)
flow.step(ship, params=flow.params)
