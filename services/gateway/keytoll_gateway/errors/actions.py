"""The next steps that an error offers. Each says all that is needed to take it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from keytoll_chassis.config import Config
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.action_rules import ActionContext, Step, tiers_to_offer

Action = dict[str, Any]


@dataclass(frozen=True)
class _Wording:
    rel: str
    route: str
    description: str
    fields: tuple[str, ...] = ()
    anonymous: bool = False


_PORTAL, _TIER = "POST /auth/billing-portal", "POST /v1/account/tier"
_CHECKOUT, _SIGN_IN = "POST /auth/checkout", "POST /auth/magic-link"
_SUBSCRIBE = "Subscribe, and keep this key. Pay at the `checkout_url` in the answer."
_ON_THE_CARD = "Change the plan, on the card on file."
_PACK_CHECKOUT = "POST /v1/account/credits/checkout"
_BY_A_PERSON = "Buy a pack of credits. A person pays at the `checkout_url` in the answer."
_WORDINGS = {
    Step.CHECKOUT_BY_MAIL: _Wording(
        "checkout",
        _CHECKOUT,
        "Subscribe. Send no key: the payment link goes by mail. Poll `poll_url` until it "
        "says completed, then sign in at its `dashboard_url` for a key.",
        ("email", "tier"),
        anonymous=True,
    ),
    Step.SIGN_UP: _Wording(
        "signup",
        "POST /v1/account/signup",
        "Sign up with a card, and get a key in the answer.",
        ("email", "payment_method_id"),
        anonymous=True,
    ),
    Step.RECOVER: _Wording(
        "recover", "POST /auth/recover", "Find the way back to a lost key.", ("email",), True
    ),
    Step.SIGN_IN: _Wording(
        "sign_in",
        _SIGN_IN,
        "Mail the account's owner a sign-in link. POST its `token`, with `email`, to "
        "/auth/session for a session cookie. With that, GET /auth/me/api-key shows a "
        "viewable key, and POST /v1/account/api-keys makes a new key.",
        ("email",),
        anonymous=True,
    ),
    Step.ASK_THE_OWNER: _Wording(
        "upgrade",
        _SIGN_IN,
        "This key cannot change the plan. Mail the account's owner a sign-in link.",
        ("email",),
        anonymous=True,
    ),
    Step.ASK_THE_OWNER_TO_TOP_UP: _Wording(
        "top_up",
        _SIGN_IN,
        "This key cannot buy credits. Mail the account's owner a sign-in link.",
        ("email",),
        anonymous=True,
    ),
    Step.ASK_THE_OWNER_FOR_A_KEY: _Wording(
        "sign_in",
        _SIGN_IN,
        "This key cannot raise its budget. Mail a sign-in link to the account's owner, who can "
        "make a key with a larger one.",
        ("email",),
        anonymous=True,
    ),
    Step.TOP_UP_ON_CARD: _Wording(
        "top_up",
        "POST /v1/account/credits",
        "Buy a pack of credits with the card on file, and call again. This spends money: send "
        "an Idempotency-Key.",
        ("pack",),
    ),
    Step.TOP_UP_BY_CHECKOUT: _Wording("top_up", _PACK_CHECKOUT, _BY_A_PERSON, ("pack",)),
    Step.TOP_UP_IN_ANOTHER_WAY: _Wording(
        "top_up_checkout", _PACK_CHECKOUT, _BY_A_PERSON, ("pack",)
    ),
    Step.CONFIRM_TIER: _Wording(
        "change_tier", _TIER, "Change the plan all the same.", ("tier", "confirm")
    ),
    Step.LIST_KEYS: _Wording(
        "list_keys",
        "GET /v1/account/api-keys",
        "List the keys. DELETE /v1/account/api-keys/{id} revokes one.",
    ),
    Step.RAISE_SPEND_CAP: _Wording(
        "spend_cap",
        "PUT /v1/account/spend-cap",
        "Raise the cap on overage, or send null to lift it.",
        ("amount",),
    ),
    Step.CHECKOUT: _Wording("checkout", _CHECKOUT, _SUBSCRIBE, ("email", "tier")),
    Step.UPGRADE_BY_CHECKOUT: _Wording("upgrade", _CHECKOUT, _SUBSCRIBE, ("email", "tier")),
    Step.CHANGE_TIER: _Wording("change_tier", _TIER, _ON_THE_CARD, ("tier",)),
    Step.UPGRADE_ON_CARD: _Wording("upgrade", _TIER, _ON_THE_CARD, ("tier",)),
    Step.RESTART_ON_CARD: _Wording(
        "upgrade", _TIER, "Restart the subscription, on the card on file.", ("tier",)
    ),
    Step.UPGRADE_IN_PORTAL: _Wording(
        "upgrade", _PORTAL, "Get a link to the billing portal, to change the plan or the card."
    ),
    Step.PAY_IN_PORTAL: _Wording(
        "upgrade",
        _PORTAL,
        "Get a link to the billing portal, and pay the open invoice there. The plan can be "
        "upgraded once it is paid.",
    ),
    Step.CHANGE_CARD_IN_PORTAL: _Wording(
        "upgrade", _PORTAL, "Get a link to the billing portal, add a card there, and ask again."
    ),
    Step.CANCEL_IN_PORTAL: _Wording(
        "cancel", _PORTAL, "Get a link to the billing portal, to cancel the subscription."
    ),
}
# POST /auth/checkout knows a caller only by its key.
_CHECKOUT_BY_SESSION = ("POST /dashboard/subscribe", "Subscribe. Pay at the `url` in the answer.")
_FIELDS = {
    "email": "The account's mail address.",
    "tier": "GET /auth/tiers has prices and limits.",
    "pack": "GET /auth/tiers has each pack's price and size. The cheapest comes first.",
    "confirm": "Accepts that the account's credits cannot be used on that tier.",
    "amount": 'The most overage in a month, such as "20.00".',
    "payment_method_id": "A Stripe PaymentMethod (pm_…) for a card. GET /auth/llms.txt says how "
    "to make one, which works only if the seller has enabled it in Stripe. If not, use checkout.",
}


def describe(
    code: ErrorCode, steps: Sequence[Step], context: ActionContext, config: Config
) -> list[Action]:
    actions, tiers = [], tiers_to_offer(code, context, config)
    for step in steps:
        if step is not Step.CONTACT_THE_SELLER:
            actions.append(_request(_WORDINGS[step], tiers, context, config))
        elif email := config.site.support_email:
            description = f"For a person: write to {config.site.name} at {email}."
            actions.append(_link("contact", f"mailto:{quote(email, safe='@+')}", description))
    return actions


def pay_action(url: str) -> Action:
    return _link("pay", url, "The card's holder must open this page in a browser, and pay there.")


def _link(rel: str, href: str, description: str) -> Action:
    action: Action = {"rel": rel, "href": href, "method": "GET", "description": description}
    return action | {"auth": "none", "fields": []}


def _request(wording: _Wording, tiers: list[str], context: ActionContext, config: Config) -> Action:
    route, description, names = wording.route, wording.description, wording.fields
    if route == _CHECKOUT:
        tiers = [name for name in tiers if config.tiers[name].price]
    if wording.anonymous:
        auth = "none"
    elif context.by_session:
        auth = "session"
    else:
        auth = "key"
    if auth == "session" and route == _CHECKOUT:
        route, description = _CHECKOUT_BY_SESSION
        names = ("tier",)
    method, href = route.split()
    return {
        "rel": wording.rel,
        "href": href,
        "method": method,
        "description": description,
        "auth": auth,
        "fields": [_field(name, tiers, config) for name in names],
    }


def _field(name: str, tiers: list[str], config: Config) -> dict[str, Any]:
    field = {"name": name, "type": "string", "required": True, "description": _FIELDS[name]}
    if name == "tier":
        field["options"] = tiers
    elif name == "pack":
        field["options"] = list(config.packs_by_price)
    elif name == "confirm":
        field |= {"type": "boolean", "options": [True]}
    return field
