"""A running service keeps the stored fields that it does not know."""

from tests.customers import made_by_operator


def test_a_service_that_saves_an_account_keeps_them(stack):
    customer, accounts = made_by_operator(stack), stack.mongo.keytoll_accounts.accounts
    newer = {"newer": 1, "assignment.newer": 2, "own_limits.newer": 3}
    accounts.update_one({"_id": customer.id}, {"$set": newer})
    customer.set_limits(rpm=77)
    assert accounts.find_one({"_id": customer.id, "own_limits.rpm": 77, **newer})
    assert "newer" not in customer.api.get("/auth/me").text
