"""Customers who live on credits, and what happens to their ledger."""

import secrets

from keytoll_chassis import clock
from keytoll_contracts.credits import GrantCredits, Purchase
from keytoll_contracts.gateway import ReportUsage
from keytoll_contracts.support import ShowAccount
from tests.billing.subscribers import change_tier
from tests.customers import made_by_operator, signed_up_by_card
from tests.waiting import wait_for


def prepaid_with_a_card(stack):
    customer = signed_up_by_card(stack)
    change_tier(customer, "prepaid")
    return customer


def prepaid(stack, units=0):
    customer = made_by_operator(stack, "prepaid")
    if units:
        grant(customer, units)
    return customer


def grant(customer, units):
    customer.operate(GrantCredits(account=customer.email, units=units))


def credits_of(customer):
    answer = customer.api.get("/v1/account/credits")
    assert answer.status_code == 200, answer.text
    return answer.json()


def durable(customer):
    return customer.stack.ask(ShowAccount(account=customer.email))


def wait_durable(customer, balance):
    customer.stack.ask(ReportUsage())
    wait_for(lambda: durable(customer).credits.balance == balance, what=f"a balance of {balance}")


def purchase(customer, units, **fields):
    """As billing tells of one."""
    return Purchase(
        id=f"buy_{secrets.token_hex(8)}",
        account_id=customer.id,
        version=1,
        pack="small",
        price_micros=10_000_000,
        units=units,
        paid_at=clock.now(),
        **fields,
    )
