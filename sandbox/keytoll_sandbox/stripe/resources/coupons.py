"""Coupons and tax rates."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page
from keytoll_sandbox.stripe.errors import ApiError, missing_param, refuse_together
from keytoll_sandbox.stripe.invoices import discounts
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.store import Json

_COUPON = ("amount_off", "currency", "duration", "duration_in_months", "name", "percent_off")
_TAX_RATE = ("country", "description", "display_name", "inclusive", "jurisdiction", "state")

api = Endpoints()
api.retrieve("/v1/coupons/{id}", sdk.CouponRetrieveParams, "coupon")
api.retrieve("/v1/tax_rates/{id}", sdk.TaxRateRetrieveParams, "tax_rate")


@api.on("POST /v1/coupons", sdk.CouponCreateParams, " ".join([*_COUPON, "id metadata"]))
def create_coupon(account: Account, params: Json) -> Json:
    refuse_together(params, "amount_off", "percent_off")
    if "amount_off" in params:
        if "currency" not in params:
            raise missing_param("currency")
        if params["amount_off"] < 1:
            raise ApiError("amount_off must be at least 1.", param="amount_off")
        params["currency"] = params["currency"].lower()
    elif "percent_off" in params:
        if not 0 < params["percent_off"] <= 100:
            raise ApiError("percent_off must be above 0, and at most 100.", param="percent_off")
        params["percent_off"] = float(params["percent_off"])
    else:
        raise ApiError("You must pass either amount_off or percent_off.", param="percent_off")
    repeats = params.setdefault("duration", "once") == "repeating"
    if repeats != (params.get("duration_in_months", 0) > 0):
        raise ApiError(
            "A repeating coupon needs duration_in_months, and no other can have it.",
            param="duration_in_months",
        )
    coupon = new_object("coupon", "coupon", times_redeemed=0, valid=True, **dict.fromkeys(_COUPON))
    assign(coupon, params, "id", *_COUPON)
    if account.exists("coupon", coupon["id"]):
        raise ApiError("Coupon already exists.", code="resource_already_exists", param="id")
    return account.save(coupon, "coupon.created")


@api.on("GET /v1/coupons", sdk.CouponListParams, f"{PAGING} created")
def list_coupons(account: Account, params: Json) -> Json:
    return page(account, "coupon", params)


@api.on("DELETE /v1/coupons/{id}", sdk.CouponDeleteParams)
def delete_coupon(account: Account, params: Json, identifier: str) -> Json:
    return account.delete(account.get("coupon", identifier), "coupon.deleted")


@api.on("DELETE /v1/customers/{id}/discount", sdk.CustomerDeleteDiscountParams)
def delete_customer_discount(account: Account, params: Json, identifier: str) -> Json:
    discount = account.get("customer", identifier)["discount"]
    if not discount:
        raise ApiError(f"No active discount for customer: '{identifier}'", status=404)
    discounts.end(account, account.get("discount", discount))
    return {"id": discount, "object": "discount", "deleted": True}


@api.on(
    "POST /v1/tax_rates", sdk.TaxRateCreateParams, " ".join([*_TAX_RATE, "metadata percentage"])
)
def create_tax_rate(account: Account, params: Json) -> Json:
    if not 0 <= params["percentage"] <= 100:
        raise ApiError("percentage must be between 0 and 100.", param="percentage")
    rate = new_object(
        "tax_rate",
        "txr",
        active=True,
        percentage=float(params["percentage"]),
        **dict.fromkeys(_TAX_RATE),
    )
    return account.save(assign(rate, params, *_TAX_RATE), "tax_rate.created")


@api.on("GET /v1/tax_rates", sdk.TaxRateListParams, f"{PAGING} created")
def list_tax_rates(account: Account, params: Json) -> Json:
    return page(account, "tax_rate", params)
