"""Which actions an error offers, for every state of the caller and of the plans."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keytoll_chassis.config import Config
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import PROBLEM_TYPES, Problem, Problems
from keytoll_gateway.routes.errors import ProblemBody

TIERS = {
    "free": {"price": "0", "monthly_calls": 10},
    "small": {"price": "5", "daily_calls": 10},
    "metered": {"price": "5", "monthly_calls": 10, "overage": "0.04"},
    "large": {"price": "50", "daily_calls": 100, "monthly_calls": 100},
    "custom": {"price": "500", "self_serve": False},
}
LIMITS = ("tier_limit_exceeded", "quota_exceeded", "spend_cap_reached")
PORTAL, TIER, CHECKOUT = "/auth/billing-portal", "/v1/account/tier", "/auth/checkout"
MAILTO = "mailto:help@example.com"


def configured(tiers=TIERS, support_email="help@example.com"):
    site = {"name": "Acme", "public_url": "http://127.0.0.1", "support_email": support_email}
    return Config(site=site, tiers={name: TIERS[name] for name in tiers})


def body_of(code, context, config=None, **problem):
    problems = Problems(config or configured())
    return problems.body(Problem(code, context=context, **problem), "/", "req_0")


def on(tier, **state):
    limits = {name: TIERS.get(tier, {}).get(name) for name in ("daily_calls", "monthly_calls")}
    return ActionContext(**{"status": "active", "subscribed": True, **limits, **state}, tier=tier)


@pytest.mark.parametrize(
    ("code", "context", "offered"),
    [
        ("tier_limit_exceeded", on("small"), {"upgrade": PORTAL, "change_tier": TIER}),
        ("tier_limit_exceeded", on("gone"), {"upgrade": PORTAL, "change_tier": TIER}),
        ("quota_exceeded", on("free", plan_changes="api"), {"upgrade": TIER, "change_tier": TIER}),
        ("quota_exceeded", on("free", plan_changes="none"), {"contact": MAILTO}),
        ("quota_exceeded", on("free", status="past_due"), {"upgrade": PORTAL}),
        (
            "quota_exceeded",
            on("free", subscribed=False),
            {"upgrade": CHECKOUT, "checkout": CHECKOUT},
        ),
        ("quota_exceeded", on("free", restricted=True), {"upgrade": "/auth/magic-link"}),
        ("quota_exceeded", on("large"), {"contact": MAILTO}),
        ("quota_exceeded", on("custom", subscribed=False, restricted=True), {"contact": MAILTO}),
        (
            "spend_cap_reached",
            on("metered", plan_changes="none"),
            {"spend_cap": "/v1/account/spend-cap"},
        ),
        ("subscription_inactive", on("small", status="unpaid"), {"upgrade": PORTAL}),
        ("card_declined", on("small"), {"upgrade": PORTAL}),
        ("card_declined", ActionContext(), {"upgrade": PORTAL}),
        (
            "card_declined",
            on("small", subscribed=False, by_session=True),
            {"checkout": "/dashboard/subscribe", "upgrade": PORTAL},
        ),
        ("forbidden", on("small", status="suspended"), {"contact": MAILTO}),
        (
            "forbidden",
            on("small", status="suspended", by_session=True),
            {"contact": MAILTO, "cancel": PORTAL},
        ),
        ("validation_error", ActionContext(signing_up=True), {"checkout": CHECKOUT}),
        ("validation_error", ActionContext(), {}),
    ],
)
def test_the_actions_of_each_state(code, context, offered):
    actions = body_of(code, context)["actions"]
    assert [(each["rel"], each["href"]) for each in actions] == list(offered.items())


@pytest.mark.parametrize(
    ("code", "tier", "options"),
    [
        ("tier_limit_exceeded", "small", ["metered", "large"]),
        ("quota_exceeded", "free", ["small", "metered", "large"]),
        ("spend_cap_reached", "metered", ["small", "large"]),
    ],
)
def test_only_tiers_that_lift_the_limit_at_once_are_offered(code, tier, options):
    assert body_of(code, on(tier))["actions"][-1]["fields"][0]["options"] == options


def test_advice_says_when_only_the_seller_can_help_and_the_message_stays_fixed():
    assert "advice" not in body_of("tier_limit_exceeded", on("small"))
    told = body_of("tier_limit_exceeded", on("large"))
    assert told["message"] == "Daily limit reached for your tier."
    assert told["advice"] == "Only Acme can change this: write to help@example.com."
    silent = body_of("tier_limit_exceeded", on("large"), configured(support_email=None))
    assert (silent["advice"], silent["actions"]) == ("Only Acme can change this.", [])


def test_a_page_to_pay_on_comes_first_for_its_own_caller_alone():
    problems, url = Problems(configured()), "https://pay.example/secret"
    problem = Problem("card_declined", context=on("small"), pay_url=url)
    first = problems.body(problem, "/", "req_0")["actions"][0]
    assert (first["rel"], first["method"], first["href"]) == ("pay", "GET", url)
    assert url not in f"{problem} {problem!r}"
    assert url not in str(problems.body(Problem("card_declined", context=on("small")), "/", "r"))


@st.composite
def contexts(draw):
    status = draw(st.sampled_from(["active", "past_due", "unpaid", "cancelled", "suspended"]))
    subscribed = status in ("past_due", "unpaid") or (status != "cancelled" and draw(st.booleans()))
    caller = draw(st.sampled_from([{}, {"restricted": True}, {"by_session": True}]))
    plan_changes = draw(st.sampled_from(["portal", "api", "none"])) if subscribed else "portal"
    tier = draw(st.sampled_from([*TIERS, "gone"]))
    return on(tier, status=status, subscribed=subscribed, plan_changes=plan_changes, **caller)


@settings(max_examples=150)
@given(contexts(), st.sets(st.sampled_from(list(TIERS)), min_size=1))
def test_no_action_is_one_that_would_be_refused(context, tiers):
    config = configured(sorted(tiers))
    for code in PROBLEM_TYPES:
        actions = ProblemBody(**body_of(code, context, config, retry_after=1)).actions
        assert len({each.rel for each in actions}) == len(actions)
        if code == "subscription_inactive" or (code in LIMITS and context.status == "active"):
            assert actions or context.status == "suspended"
        for action in actions:
            assert all(field.options != [] for field in action.fields)
            if action.auth == "none":
                continue
            assert not context.restricted
            assert action.auth == ("session" if context.by_session else "key")
            assert context.status != "suspended" or action.rel == "cancel"
            if action.href == TIER and context.subscribed:
                assert context.status == "active" and context.plan_changes != "none"
            if action.href in (CHECKOUT, "/dashboard/subscribe"):
                assert not context.subscribed
                assert set(action.fields[-1].options) <= set(config.checkout_tiers)


ON_CARD, BY_CHECKOUT = "/v1/account/credits", "/v1/account/credits/checkout"
TOP_UPS = {"top_up": ON_CARD, "top_up_checkout": BY_CHECKOUT}


@pytest.mark.parametrize(
    ("code", "context", "offered"),
    [
        ("insufficient_credits", on("large", plan_changes="none"), TOP_UPS),
        ("quota_exceeded", on("large"), TOP_UPS),
        ("quota_exceeded", on("large", subscribed=False), {"top_up": BY_CHECKOUT}),
        ("quota_exceeded", on("large", restricted=True), {"top_up": "/auth/magic-link"}),
        ("tier_limit_exceeded", on("small"), {"upgrade": PORTAL, "change_tier": TIER}),
        ("key_budget_reached", on("large", restricted=True), {"sign_in": "/auth/magic-link"}),
        (
            "card_declined",
            on("large", buying_credits=True),
            {"top_up": BY_CHECKOUT, "upgrade": PORTAL},
        ),
        ("forbidden", on("small", buying_credits=True), {"upgrade": PORTAL, "change_tier": TIER}),
    ],
)
def test_a_top_up_is_offered_where_it_helps_in_a_way_that_the_caller_can_take(
    code, context, offered
):
    packs = {"big": {"price": "50", "units": 90}, "little": {"price": "5", "units": 5}}
    site = {"name": "Acme", "public_url": "http://127.0.0.1"}
    actions = body_of(code, context, Config(site=site, tiers=TIERS, packs=packs))["actions"]
    assert {action["rel"]: action["href"] for action in actions} == offered
    options = {field["name"]: field.get("options") for one in actions for field in one["fields"]}
    assert options.get("pack", ["little", "big"]) == ["little", "big"]
    if context.buying_credits:
        assert "small" not in options.get("tier", [])
