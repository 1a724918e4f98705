import re
from datetime import UTC, datetime, timedelta

from keytoll_accounts.usage.quota_mail import MAX_MAILS
from keytoll_contracts.gateway import AccountTallies, QuotaLevel, Tally, UsageCounted
from keytoll_contracts.keys import FindGrants
from keytoll_contracts.support import SetAccount
from tests.customers import made_by_operator
from tests.waiting import wait_for


def test_usage_is_exact_to_the_last_call_across_keys(stack):
    customer = made_by_operator(stack, "tiny")
    other = stack.client(customer.api.post("/v1/account/api-keys").json()["api_key"])
    for api in [customer.api, other] * 4:
        assert api.get("/v1/hello").status_code == 200
    today = datetime.now(UTC).date()
    first = today.replace(day=1)
    assert customer.api.get("/v1/account/usage").json() == {
        "api_key_prefix": customer.key[:10],
        "tier_id": "tiny",
        "period_start": f"{first}T00:00:00+00:00",
        "period_end": f"{(first + timedelta(days=32)).replace(day=1)}T00:00:00+00:00",
        "requests_used": 8,
        "requests_overage": 3,
        "overage_amount": "0.12",
    }
    days = customer.api.get("/v1/account/usage/daily").json()["days"]
    assert len(days) == 90 and sum(day["requests_used"] for day in days) == 8
    assert days[-1] == {"date": str(today), "requests_used": 8, "requests_overage": 3}


def test_totals_survive_repeats_reordering_and_a_new_life(stack):
    customer = made_by_operator(stack)
    earlier = datetime.now(UTC).date() - timedelta(days=40)
    for life, day, counted, returned in [
        ("a", earlier, 9, 2),
        ("a", earlier, 4, 0),
        ("a", earlier, 9, 2),
        ("b", earlier, 3, 0),
        ("b", earlier + timedelta(days=1), 5, 1),
    ]:
        tally = Tally(life=life, day=day, kind="plain", counted=counted, returned=returned)
        event = UsageCounted(accounts=[AccountTallies(account_id=customer.id, tallies=[tally])])
        stack.on_bus(lambda bus, event=event: bus.send(event))

    def history():
        days = customer.api.get("/v1/account/usage/daily").json()["days"]
        return {day["date"]: day["requests_used"] for day in days if day["requests_used"]}

    wait_for(lambda: history() == {str(earlier): 10, str(earlier + timedelta(days=1)): 4})


def test_the_owner_gets_one_mail_at_80_and_one_at_100_percent_of_each_quota(stack):
    customer = made_by_operator(stack, "tiny")

    def call_until_recorded(total):
        while customer.api.get("/v1/account/usage").json()["requests_used"] < total:
            customer.api.get("/v1/hello")
        asked = FindGrants(account_ids=[customer.id])
        wait_for(lambda: stack.ask(asked).usage[0].month_calls == total)

    call_until_recorded(3)
    assert stack.mails(customer.email) == []
    call_until_recorded(4)
    wait_for(lambda: stack.mails(customer.email, "80%"))
    for total in (5, 6, 7):
        call_until_recorded(total)
    assert "0.04" in wait_for(lambda: stack.mails(customer.email, "100%"))[0]["text"]
    assert len(stack.mails(customer.email)) == 2

    customer.operate(SetAccount(account=customer.email, tier="tiny_plus"))
    call_until_recorded(10)  # two of them were overage, so 8 of the 10 are used
    assert "8 of 10" in wait_for(lambda: stack.mails(customer.email, "80%")[1:])[0]["text"]
    call_until_recorded(12)
    assert "10 of 10" in wait_for(lambda: stack.mails(customer.email, "100%")[1:])[0]["text"]


def test_quota_mails_come_again_only_for_a_larger_quota_and_only_a_few_times(stack):
    customer, month = made_by_operator(stack, "tiny"), datetime.now(UTC).date().replace(day=1)
    # As the first release noted its mail, here for the quota of 100.
    noted = {
        "_id": f"{customer.id}|month|{month}|80",
        "expires_at": datetime(2999, 1, 1, tzinfo=UTC),
    }
    stack.mongo.keytoll_accounts.notices.insert_one(noted)
    limits = [100, 200, 100, 200, *range(300, 1100, 100)]
    for limit in limits:
        level = QuotaLevel(quota="month", period=month, used=limit * 9 // 10, limit=limit)
        last = QuotaLevel(quota="day", period=month, used=9, limit=10)
        levels = [level, last] if limit == limits[-1] else [level]
        report = AccountTallies(account_id=customer.id, tallies=[], levels=levels)
        stack.on_bus(lambda bus, report=report: bus.send(UsageCounted(accounts=[report])))
        wait_for(lambda limit=limit: is_noted(stack, noted["_id"], limit))
    wait_for(lambda: stack.mails(customer.email, "daily"))
    wait_for(lambda: len(stack.mails(customer.email, "monthly")) >= 4)
    mails = stack.mails(customer.email, "monthly")
    quotas = sorted(re.search(r"\d+ of (\d+) calls", mail["text"])[1] for mail in mails)
    assert quotas == ["200", "300", "400", "500"]


def is_noted(stack, notice_id, limit):
    notice = stack.mongo.keytoll_accounts.notices.find_one({"_id": notice_id})
    return notice.get("limit", 0) >= limit or notice.get("mails") == MAX_MAILS
