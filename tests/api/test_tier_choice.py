"""Which tiers POST /v1/account/tier takes."""

from keytoll_chassis.config.loader import load_config
from tests.billing.subscribers import change_tier, on_tier, price_of, wait_standing
from tests.customers import assert_problem


def test_a_tier_that_is_not_sold_can_be_kept_and_cannot_be_chosen(stack):
    customer = on_tier(stack, "builder")
    for tier, cause in {
        "enterprise": "This tier is not self-serve",
        "gold": "Unknown tier",
    }.items():
        refused = customer.api.post("/v1/account/tier", json={"tier": tier})
        body = assert_problem(refused, 422, "validation_error")
        assert body["field"] == "tier"
        assert body["message"].startswith(f"tier: {cause}. Choose from: builder, pro, ")

    (subscription,) = customer.subscriptions
    item = {"id": subscription["items"].data[0].id, "price": price_of(stack, "enterprise")}
    stack.stripe.subscriptions.update(subscription.id, {"items": [item]})
    wait_standing(customer, "enterprise", "active")
    assert change_tier(customer, "pro")["status"] == "scheduled"
    assert change_tier(customer, "enterprise")["status"] == "unchanged"
    assert customer.api.get("/auth/me").json()["subscription"]["next_tier"] is None


def test_only_a_move_to_a_known_lower_price_is_a_downgrade(stack):
    config = load_config(stack.directory / "tests.toml")
    assert config.is_downgrade("pro", "builder")
    others = [("builder", "pro"), ("builder", "starter"), ("gone", "free"), ("pro", "gone")]
    assert not any(config.is_downgrade(old, new) for old, new in others)
