"""The ledger of grants, and the gate's copy of it."""

import csv
import io
import json
from datetime import timedelta

from keytoll_chassis import clock
from keytoll_contracts.credits import ApplyPurchase, PurchaseChanged
from keytoll_contracts.gateway import ReportUsage
from keytoll_contracts.support import SetAccount
from tests.billing.subscribers import call, use
from tests.credits.buyers import credits_of, durable, grant, prepaid, purchase, wait_durable
from tests.customers import assert_problem
from tests.ops.commands import Keytoll
from tests.waiting import wait_for


def test_refunds_and_disputes_take_their_share_in_any_order_and_a_won_dispute_restores_it(stack):
    customer = prepaid(stack)
    customer.api.get("/v1/account/credits")
    bought = purchase(customer, 10)

    def tell(version, **changes):
        state = bought.model_copy(update={"version": version, **changes})
        stack.on_bus(lambda bus: bus.send(PurchaseChanged(purchase=state)))
        customer.operate(ApplyPurchase(purchase=state))
        return credits_of(customer)["balance"]

    assert (tell(1), tell(1)) == (10, 10)
    use(customer, 6)
    assert tell(3, refunded_units=3, disputed_units=7) == -6
    assert tell(2, refunded_units=3) == -6
    assert_problem(call(customer), 402, "insufficient_credits")
    assert tell(4, refunded_units=3) == 1
    assert [call(customer).status_code for _ in range(2)] == [200, 402]
    (only,) = credits_of(customer)["grants"]
    assert (only["units"], only["taken_back"], only["remaining"]) == (10, 3, 0)
    (mail,) = wait_for(lambda: stack.mails(customer.email, "took back"))
    assert "disputed, so 10 calls came off" in mail["text"]


def test_what_expires_first_is_spent_first_and_is_mailed_before_it_goes(stack):
    customer = prepaid(stack, 100)
    soon = purchase(customer, 5, expires_at=clock.now() + timedelta(days=6))
    gone = purchase(customer, 70, expires_at=clock.now() - timedelta(seconds=1))
    for bought in (soon, gone):
        customer.operate(ApplyPurchase(purchase=bought))
    use(customer, 2)
    credits = credits_of(customer)
    assert credits["balance"] == 103
    assert [each["remaining"] for each in credits["grants"]] == [0, 3, 100]
    first = customer.api.get("/v1/account/credits?limit=2").json()
    rest = customer.api.get("/v1/account/credits", params={"after": first["next"]}).json()
    assert first["grants"] + rest["grants"] == credits["grants"] and rest["next"] is None

    wait_durable(customer, 103)
    # As if a day had passed with no change.
    grants, past = stack.mongo.keytoll_accounts.credit_grants, clock.now()
    grants.update_many({"account_id": customer.id}, {"$set": {"review_at": past}})
    wait_for(lambda: not grants.find_one({"_id": gone.id})["open"], what="the expired grant's end")
    assert len(wait_for(lambda: stack.mails(customer.email, "expires soon"))) == 1
    assert credits_of(customer) == credits


def test_a_loss_of_redis_keeps_grants_spending_debts_and_budgets(stack):
    customer, debtor = prepaid(stack, 10), prepaid(stack, 1)
    made = customer.api.post("/v1/account/api-keys", json={"monthly_budget": 3}).json()
    assert made["monthly_budget"] == 3
    bounded = stack.client(made["api_key"])
    assert [bounded.get("/v1/echo").status_code for _ in range(2)] == [200, 200]
    for method, path, body in [
        ("POST", "credits", {"pack": "small"}),
        ("POST", "credits/checkout", {"pack": "small"}),
        ("POST", "api-keys", {}),
        ("PUT", "auto-top-up", {"below": 5, "pack": "small", "monthly_limit": "50"}),
    ]:
        refused = bounded.request(method, f"/v1/account/{path}", json=body)
        assert assert_problem(refused, 403, "forbidden")["actions"] == []
    rotated = stack.client(bounded.post("/auth/rotate-key").json()["api_key"])
    use(customer, 4)
    use(debtor, 1)
    grant(debtor, -3)
    wait_durable(customer, 4)
    wait_durable(debtor, -3)

    stack.redis.flushall()

    assert (credits_of(customer)["balance"], credits_of(debtor)["balance"]) == (4, -3)
    assert customer.api.get("/v1/account/usage").json()["requests_used"] == 6
    assert rotated.get("/v1/echo").status_code == 200
    assert_problem(rotated.get("/v1/echo"), 402, "key_budget_reached")
    assert customer.api.get("/v1/account/api-keys").json()["keys"][0]["budget_used"] == 3
    assert [call(customer).status_code for _ in range(4)] == [200, 200, 200, 402]
    grant(debtor, 4)
    assert [call(debtor).status_code for _ in range(2)] == [200, 402]
    wait_durable(customer, 0)
    wait_durable(debtor, 0)
    assert durable(customer).usage.month_calls == 10


def test_an_operator_grants_and_takes_and_the_records_are_exported_and_erased(stack, tmp_path):
    keytoll, customer = Keytoll(stack.env, tmp_path), prepaid(stack)
    assert_problem(call(customer), 402, "insufficient_credits")
    assert (
        keytoll.json("credits", "grant", customer.email, 10, "--reason", "Sorry")["balance"] == 10
    )
    use(customer, 8)
    assert "2 calls" in wait_for(lambda: stack.mails(customer.email, "running low"))[0]["text"]
    assert keytoll.json("credits", "grant", customer.email, -5)["balance"] == -3
    assert_problem(call(customer), 402, "insufficient_credits")
    wait_for(lambda: stack.mails(customer.email, "run out"))
    wait_durable(customer, -3)
    shown = keytoll("accounts", "show", customer.email).out
    assert "reason=Sorry" in shown and "-3" in shown.partition("Credits")[2].split("\n")[0]
    assert len(stack.mails(customer.email, "credit")) == 2

    grant(customer, 50)
    customer.operate(SetAccount(account=customer.email, tier="builder"))
    assert "47 calls" in wait_for(lambda: stack.mails(customer.email, "out of use"))[0]["text"]
    assert_problem(
        customer.api.post("/v1/account/credits", json={"pack": "small"}), 403, "forbidden"
    )
    assert credits_of(customer)["balance"] == 47

    exported = json.loads(keytoll("accounts", "export", customer.email).out)
    assert sorted(each["units"] for each in exported["credit_grants"]) == [-5, 10, 50]
    assert len(exported["credits"]) == len(exported["usage_lines"]) == 1
    account_id = customer.id
    keytoll("accounts", "delete", customer.email, "--yes")
    database = stack.mongo.keytoll_accounts
    assert database.credit_grants.find_one({"account_id": account_id}) is None
    assert database.wallets.find_one({"_id": account_id}) is None


def test_usage_is_broken_down_by_key_and_route_and_names_stay_text(stack):
    customer, name = prepaid(stack, 100), '=HYPERLINK("x"),é'
    made = customer.api.post("/v1/account/api-keys", json={"name": name, "monthly_budget": 50})
    other = stack.client(made.json()["api_key"])
    use(customer, 3)
    assert [other.post("/v1/reports/a").is_success for _ in range(2)] == [True, True]
    stack.ask(ReportUsage())

    def rows(client, **query):
        return client.get("/v1/account/usage/breakdown", params=query).json()

    wait_for(lambda: sum(row["units"] for row in rows(customer.api)["rows"]) == 23)
    first = rows(customer.api, limit=1)
    second = rows(customer.api, limit=1, after=first["next"])
    seen = [
        (r["key_name"], r["label"], r["calls"], r["units"]) for r in first["rows"] + second["rows"]
    ]
    assert seen == [(None, None, 3, 3), (name, "POST /v1/reports/*", 2, 20)]
    assert second["next"] is None and rows(other)["rows"] == second["rows"]
    yesterday = str(clock.now().date() - timedelta(days=1))
    assert rows(customer.api, end=yesterday)["rows"] == []
    assert rows(customer.api, start="2001-01-01")["field"] == "start"

    download = customer.api.get("/v1/account/usage/breakdown.csv")
    assert download.headers["content-type"] == "text/csv; charset=utf-8"
    table = list(csv.DictReader(io.StringIO(download.content.decode("utf-8-sig"))))
    assert [(row["key_name"], row["units"]) for row in table] == [("", "3"), (f"'{name}", "20")]
