"""Events."""

from fnmatch import fnmatchcase

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page
from keytoll_sandbox.stripe.clock import DAY, now
from keytoll_sandbox.stripe.errors import ApiError, refuse_together
from keytoll_sandbox.stripe.store import Json

_RETENTION = 30 * DAY

api = Endpoints()
api.retrieve("/v1/events/{id}", sdk.EventRetrieveParams, "event")


@api.on("GET /v1/events", sdk.EventListParams, f"{PAGING} created delivery_success type types")
def list_events(account: Account, params: Json) -> Json:
    refuse_together(params, "type", "types")
    if len(params.get("types", [])) > 20:
        raise ApiError("You can specify up to 20 types.", param="types")
    patterns = params.get("types", [params.get("type", "*")])
    created = params.get("created", {})
    if isinstance(created, int):
        created = {"gte": created, "lte": created}
    params["created"] = created | {"gte": max(created.get("gte", 0), now() - _RETENTION)}
    return page(
        account,
        "event",
        params,
        lambda event: any(fnmatchcase(event["type"], pattern) for pattern in patterns),
        label=patterns[0] if len(patterns) == 1 and "*" not in patterns[0] else None,
        status={None: None, True: "delivered", False: "pending"}[params.get("delivery_success")],
    )
