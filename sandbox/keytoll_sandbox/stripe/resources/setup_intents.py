"""SetupIntents: verifying a card for later use."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account, new_id, new_object
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page
from keytoll_sandbox.stripe.errors import ApiError, missing_param
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.urls import checked_url

_KIND = "setup_intent"
_PLAIN = ("allowed_payment_method_types", "automatic_payment_methods", "customer", "description")

api = Endpoints()


@api.on(
    "POST /v1/setup_intents",
    sdk.SetupIntentCreateParams,
    " ".join([*_PLAIN, "confirm metadata payment_method return_url usage"]),
)
def create(account: Account, params: Json) -> Json:
    if "customer" in params:
        account.get("customer", params["customer"], "customer")
    if "return_url" in params and not params.get("confirm"):
        raise ApiError("return_url can only be used with confirm=true.", param="return_url")
    intent = new_object(
        _KIND,
        "seti",
        status="requires_payment_method",
        usage="off_session",
        payment_method_types=params.get("allowed_payment_method_types", ["card"]),
        **dict.fromkeys(
            (*_PLAIN, "cancellation_reason", "last_setup_error", "next_action", "payment_method")
        ),
    )
    intent["client_secret"] = new_id(f"{intent['id']}_secret")
    _choose_method(account, assign(intent, params, "usage", *_PLAIN), params)
    account.save(intent, "setup_intent.created")
    if params.get("confirm"):
        return _confirm(account, intent, params)
    return intent


@api.on("GET /v1/setup_intents", sdk.SetupIntentListParams, f"{PAGING} created customer")
def list_intents(account: Account, params: Json) -> Json:
    return page(account, _KIND, params, customer=params.get("customer"))


@api.on(
    "GET /v1/setup_intents/{id}", sdk.SetupIntentRetrieveParams, "client_secret", publishable=True
)
def retrieve(account: Account, params: Json, identifier: str) -> Json:
    intent = account.get(_KIND, identifier)
    if params.get("client_secret", intent["client_secret"]) != intent["client_secret"]:
        raise ApiError("The client_secret does not match this SetupIntent.", param="client_secret")
    return intent


@api.on(
    "POST /v1/setup_intents/{id}/confirm",
    sdk.SetupIntentConfirmParams,
    "payment_method return_url",
    publishable=True,
)
def confirm(account: Account, params: Json, identifier: str) -> Json:
    intent = _unfinished(retrieve(account, params, identifier))
    _choose_method(account, intent, params)
    return _confirm(account, intent, params)


@api.on("POST /v1/setup_intents/{id}/cancel", sdk.SetupIntentCancelParams, "cancellation_reason")
def cancel(account: Account, params: Json, identifier: str) -> Json:
    intent = assign(_unfinished(account.get(_KIND, identifier)), params, "cancellation_reason")
    intent.update(status="canceled", next_action=None)
    return account.save(intent, "setup_intent.canceled")


def _unfinished(intent: Json) -> Json:
    if intent["status"] in ("succeeded", "canceled"):
        raise ApiError(
            f"This SetupIntent has a status of {intent['status']}.",
            code="setup_intent_unexpected_state",
        )
    return intent


def _choose_method(account: Account, intent: Json, params: Json) -> None:
    if "payment_method" in params:
        method = cards.resolve(account, params["payment_method"], "payment_method")
        cards.check_usable(method, intent["customer"])
        if method["type"] not in intent["payment_method_types"]:
            raise ApiError(
                f"This SetupIntent does not allow the type {method['type']}.",
                param="payment_method",
            )
        intent.update(payment_method=method["id"], status="requires_confirmation")


def _confirm(account: Account, intent: Json, params: Json) -> Json:
    in_browser = "client_secret" in params
    if not intent["payment_method"]:
        raise missing_param("payment_method")
    if _may_redirect(intent) and not in_browser and not checked_url(params, "return_url"):
        raise ApiError(
            "This SetupIntent accepts payment methods that may redirect. Give a `return_url`, or"
            " set `allow_redirects` to `never`.",
            param="return_url",
        )
    method = account.get("payment_method", intent["payment_method"])
    intent.update(last_setup_error=None, next_action=None)
    error = cards.save_error(method)
    if error:
        intent.update(
            status="requires_payment_method",
            payment_method=None,
            last_setup_error=error.body()["error"],
        )
        error.fields[_KIND] = account.show(account.save(intent, "setup_intent.setup_failed"))
        raise error.after_work()
    if cards.needs_authentication(method) and not in_browser:
        intent.update(status="requires_action", next_action={"type": "use_stripe_sdk"})
        return account.save(intent, "setup_intent.requires_action")
    cards.authenticate(account, method)
    if intent["customer"]:
        cards.attach(account, method, account.get("customer", intent["customer"], "customer")["id"])
    intent["status"] = "succeeded"
    return account.save(intent, "setup_intent.succeeded")


def _may_redirect(intent: Json) -> bool:
    return (intent["automatic_payment_methods"] or {}).get("allow_redirects") != "never"
