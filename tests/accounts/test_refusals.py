"""Accounts keeps its own rules, whatever the sender of a message has checked."""

import pytest

from keytoll_chassis.errors import Refused
from keytoll_contracts.access import Credential, Limits
from keytoll_contracts.keys import RotateKey
from keytoll_contracts.support import SetAccount
from tests.customers import made_by_operator


def test_a_grace_or_a_limit_that_is_out_of_range_is_refused(stack):
    customer = made_by_operator(stack)
    key = stack.mongo.keytoll_accounts.keys.find_one({"account_id": customer.id})
    credential = Credential(kind="key", digests=key["digests"])

    with pytest.raises(Refused, match="grace_seconds: Must be at most 604800"):
        stack.ask(RotateKey(credential=credential, grace_seconds=604801))
    with pytest.raises(Refused, match="rpm must be from 1 to 100000000"):
        stack.ask(SetAccount(account=customer.id, limits=Limits(rpm=0)))

    assert stack.ask(RotateKey(credential=credential, grace_seconds=604800)).old_key_until
