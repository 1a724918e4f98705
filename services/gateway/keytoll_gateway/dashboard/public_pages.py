"""Pages for anyone. None asks a service about an address, so none can tell who has an account."""

import re

from keytoll_catalog.plans import Tier
from keytoll_chassis.config import Config
from keytoll_gateway.dashboard.rendering import CARD_PAGE, Page, card_tier
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.web import cookies
from keytoll_gateway.web.request_context import Visit


def plans_by_price(config: Config) -> dict[str, Tier]:
    names = sorted(config.self_serve_tiers, key=lambda name: config.tiers[name].price)
    return {name: config.tiers[name] for name in names}


def _has_session(visit: Visit) -> bool:
    """It may have ended. This only chooses which links to offer."""
    return visit.gateway.cookies.read(visit.request, cookies.SESSION) is not None


def sign_in_form(wanted: str = "") -> Page:
    return Page("sign-in.html", {"wanted": wanted})


def sign_in(visit: Visit) -> Page:
    """Mail scanners open links too, so the token is not even looked up before a click."""
    if not (token := visit.request.query_params.get("token")):
        return sign_in_form()
    asked_for = visit.gateway.cookies.read(visit.request, cookies.SIGN_IN)
    values = {"token": token[:200], "email": asked_for, "signed_in": _has_session(visit)}
    return Page("link.html", values)


def pricing(visit: Visit) -> Page:
    config = visit.config
    by_card = card_tier(visit.gateway.settings, config)
    plans = plans_by_price(config)
    return Page(
        "pricing.html",
        {
            "plans": {name: tier for name, tier in plans.items() if tier.price or name == by_card},
            "has_custom_plans": len(plans) < len(config.tiers),
            "signed_in": _has_session(visit),
        },
    )


def checkout(visit: Visit) -> Page:
    name = visit.request.query_params.get("tier", "").strip().lower()
    if name not in visit.config.checkout_tiers:
        raise Problem("not_found")
    return Page("checkout.html", {"name": name, "tier": visit.config.tiers[name]})


def signup(visit: Visit) -> Page:
    settings = visit.gateway.settings
    if (name := card_tier(settings, visit.config)) is None:
        raise Problem("not_found")
    return Page(
        CARD_PAGE,
        {
            "name": name,
            "tier": visit.config.tiers[name],
            "viewable": visit.config.key_style(name).viewable,
            "stripe_script": settings.stripe_js_url,
            "stripe_key": settings.stripe_publishable_key,
            "turnstile_script": f"{settings.turnstile_url}/turnstile/v0/api.js",
            "turnstile_key": settings.turnstile_site_key,
        },
    )


def back_from_stripe(visit: Visit) -> Page:
    checkout_id = visit.request.query_params.get("session", "")
    if not re.fullmatch(r"bmc_[0-9a-f]{1,64}", checkout_id):
        raise Problem("not_found")
    return Page("return.html", {"checkout_id": checkout_id, "signed_in": _has_session(visit)})
