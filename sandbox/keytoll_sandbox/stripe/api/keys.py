"""API keys, and the permissions of restricted ones."""

import base64
import json
from dataclasses import dataclass

from keytoll_sandbox.stripe.account import new_id
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Store


@dataclass(frozen=True)
class _Resource:
    name: str  # As in Stripe's dashboard, in lower case.
    permission: str  # As in Stripe's errors, between `rak_` and `_read` or `_write`.
    paths: str  # The first segment after `/v1/`.
    kinds: str  # The objects that expanding a field may bring in.


_RESOURCES = (
    _Resource("charges_and_refunds", "charge", "charges refunds", "charge"),
    _Resource("checkout_sessions", "checkout_session", "checkout", ""),
    _Resource("coupons", "coupon", "coupons", "coupon"),
    _Resource(
        "customer_portal", "customer_portal", "billing_portal", "billing_portal.configuration"
    ),
    _Resource("customers", "customer", "customers", "customer"),
    _Resource("events", "event", "events", ""),
    _Resource("invoices", "invoice", "invoices invoiceitems invoice_payments", "invoice"),
    _Resource("payment_disputes", "dispute", "disputes", ""),
    _Resource("payment_intents", "payment_intent", "payment_intents", "payment_intent"),
    _Resource("payment_methods", "payment_method", "payment_methods", "payment_method"),
    _Resource("prices", "plan", "prices", "price"),
    _Resource("products", "product", "products", "product"),
    _Resource("setup_intents", "setup_intent", "setup_intents", "setup_intent"),
    _Resource(
        "subscriptions",
        "subscription",
        "subscriptions subscription_schedules",
        "subscription subscription_schedule",
    ),
    _Resource("tax_rates", "tax_rate", "tax_rates", ""),
    _Resource("webhook_endpoints", "webhook", "webhook_endpoints", ""),
)


@dataclass(frozen=True)
class ApiKey:
    text: str
    permissions: dict[str, str] | None = None  # None unless the key is restricted.

    @property
    def publishable(self) -> bool:
        return self.text.startswith("pk_")

    def require_call(self, method: str, path: str) -> None:
        segments = path.split("/")
        segment = segments[2]
        if segments[-1] == "payment_methods":
            segment = "payment_methods"
        for resource in _RESOURCES:
            if segment in resource.paths.split():
                self._require(resource, "read" if method == "GET" else "write")

    def require_expansion(self, kind: str) -> None:
        for resource in _RESOURCES:
            if kind in resource.kinds.split():
                self._require(resource, "read")

    def _require(self, resource: _Resource, access: str) -> None:
        if self.permissions is None or self.permissions.get(resource.name) in (access, "write"):
            return
        raise ApiError(
            f"The provided key 'rk_test_****{self.text[-4:]}' does not have the required"
            " permissions for this endpoint on account 'acct_sandbox'. Having the"
            f" 'rak_{resource.permission}_{access}' permission would allow this request to"
            " continue.",
            status=403,
        )


def create_restricted(store: Store, permissions: dict[str, str]) -> str:
    names = [resource.name for resource in _RESOURCES]
    for name in permissions:
        if name not in names:
            raise ApiError(f"{name!r} must be one of {', '.join(names)}", param="permissions")
    key = new_id("rk_test")
    store.set_setting(key, json.dumps(permissions))
    return key


def authenticate(store: Store, authorization: str) -> ApiKey:
    text = _credentials(authorization)
    if text.startswith(("sk_test_", "pk_test_")):
        return ApiKey(text)
    permissions = store.setting(text)
    if text.startswith("rk_test_") and permissions:
        return ApiKey(text, json.loads(permissions))
    raise ApiError("Invalid API Key provided: give one that starts with sk_test_.", status=401)


def _credentials(authorization: str) -> str:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return credentials
    if scheme.lower() != "basic":
        return ""
    try:
        return base64.b64decode(credentials).decode().partition(":")[0]
    except ValueError:
        return ""
