"""Controls for one object: what time, a bank or Stripe's dashboard would do to it."""

import asyncio
from collections.abc import Callable
from typing import Literal

from pydantic import Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import DAY, now
from keytoll_sandbox.stripe.controls.bodies import Body, Model, read
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import collection, discounts, lifecycle
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.payments import disputes, refunds
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import renewals


class _Retry(Body):
    paid: bool | None = None


class _Renewal(_Retry):
    pause: float = Field(3, ge=0, le=600)


class _GiveUp(Body):
    status: Literal["unpaid", "canceled"]


class _Settlement(Body):
    paid: bool


class _Overdue(Body):
    days: float = Field(0, ge=0, le=3650)


class _Dispute(Body):
    amount: int | None = Field(None, gt=0)
    inquiry: bool = False


class _Verdict(Body):
    status: Literal["won", "lost"]


class _Discount(Body):
    coupon: str


class ObjectControls:
    def __init__(self, account: Account) -> None:
        self._account = account

    def routes(self) -> list[Route]:
        return [
            Route("/_sandbox/subscriptions/{id}/renew", self._renew, methods=["POST"]),
            self._route("subscriptions/{id}/give-up", "subscription", _GiveUp, _give_up),
            self._route("checkout/{id}/settle", "checkout.session", _Settlement, _settle_checkout),
            self._route("invoices/{id}/settle", "invoice", _Settlement, _settle_invoice),
            self._route("invoices/{id}/retry", "invoice", _Retry, _retry),
            self._route("invoices/{id}/overdue", "invoice", _Overdue, _make_overdue),
            self._route("charges/{id}/dispute", "charge", _Dispute, _dispute),
            self._route("disputes/{id}/escalate", "dispute", Body, _escalate_dispute),
            self._route("disputes/{id}/close", "dispute", _Verdict, _close_dispute),
            self._route("refunds/{id}/fail", "refund", Body, _fail_refund),
            self._route("customers/{id}/discount", "customer", _Discount, _give_discount),
        ]

    def _route(
        self, path: str, kind: str, model: type[Model], act: Callable[[Account, Json, Model], Json]
    ) -> Route:
        account = self._account

        async def serve(request: Request) -> Response:
            body = await read(request, model)
            with account.store.transaction():
                record = account.get(kind, request.path_params["id"])
                return JSONResponse(account.show(act(account, record, body)))

        return Route(f"/_sandbox/{path}", serve, methods=["POST"])

    async def _renew(self, request: Request) -> Response:
        renewal = await read(request, _Renewal)
        account = self._account
        with account.store.transaction():
            subscription = account.get("subscription", request.path_params["id"])
            invoice = renewals.force_renewal(account, subscription, renewal.paid, renewal.pause)
        if invoice:
            await asyncio.sleep(renewal.pause)
        with account.store.transaction():
            if invoice:
                # Its timer would do this too, but the answer must not come before it.
                collection.advance(account, account.get("invoice", invoice["id"]))
            return JSONResponse(account.show(account.get("subscription", subscription["id"])))


def _give_up(account: Account, subscription: Json, body: _GiveUp) -> Json:
    renewals.give_up(account, subscription, body.status)
    return subscription


def _settle_checkout(account: Account, checkout: Json, body: _Settlement) -> Json:
    checkouts.settle(account, checkout, body.paid)
    return checkout


def _settle_invoice(account: Account, invoice: Json, body: _Settlement) -> Json:
    collection.settle(account, invoice, body.paid)
    for checkout in account.all("checkout.session", customer=invoice["customer"]):
        if checkout["invoice"] == invoice["id"]:
            checkouts.settle(account, checkout, body.paid)
    return invoice


def _retry(account: Account, invoice: Json, body: _Retry) -> Json:
    collection.retry(account, invoice, body.paid)
    return invoice


def _make_overdue(account: Account, invoice: Json, body: _Overdue) -> Json:
    if invoice["collection_method"] != "send_invoice":
        raise ApiError("Only an invoice with collection_method=send_invoice has a due date.")
    if invoice["status"] == "draft":
        lifecycle.finalize(account, invoice)
    lifecycle.require_open(invoice)
    invoice["due_date"] = now() - int(body.days * DAY)
    account.update(invoice, "invoice.updated")
    lifecycle.become_overdue(account, invoice)
    return invoice


def _dispute(account: Account, charge: Json, body: _Dispute) -> Json:
    return disputes.create(account, charge, body.amount, inquiry=body.inquiry)


def _escalate_dispute(account: Account, dispute: Json, body: Body) -> Json:
    return disputes.escalate(account, dispute)


def _fail_refund(account: Account, refund: Json, body: Body) -> Json:
    return refunds.fail(account, refund)


def _close_dispute(account: Account, dispute: Json, body: _Verdict) -> Json:
    return disputes.close(account, dispute, body.status)


def _give_discount(account: Account, customer: Json, body: _Discount) -> Json:
    [customer["discount"]] = discounts.redeem(account, [{"coupon": body.coupon}], customer["id"])
    return account.update(customer, "customer.updated")
