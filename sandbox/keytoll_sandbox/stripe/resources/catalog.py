"""Products and prices."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import matches, page
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, missing_param, not_modelled, refuse_together
from keytoll_sandbox.stripe.invoices import currencies
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods

_PRODUCT = ("active", "description", "name", "statement_descriptor", "unit_label", "url")
_PRICE = ("active", "lookup_key", "nickname")
_PRICE_MODELLED = " ".join([*_PRICE, "metadata", "transfer_lookup_key"])

api = Endpoints()
api.retrieve("/v1/products/{id}", sdk.ProductRetrieveParams, "product")
api.retrieve("/v1/prices/{id}", sdk.PriceRetrieveParams, "price")


@api.on("POST /v1/products", sdk.ProductCreateParams, " ".join([*_PRODUCT, "id metadata"]))
def create_product(account: Account, params: Json) -> Json:
    product = new_object("product", "prod", **dict.fromkeys(_PRODUCT))
    product.update(active=True, default_price=None, images=[], type="service", updated=now())
    assign(product, params, "id", *_PRODUCT)
    if account.store.load("product", product["id"]):
        raise ApiError("Product already exists.", code="resource_already_exists", param="id")
    return account.save(product, "product.created")


@api.on(
    "POST /v1/products/{id}",
    sdk.ProductUpdateParams,
    " ".join([*_PRODUCT, "default_price metadata"]),
)
def update_product(account: Account, params: Json, identifier: str) -> Json:
    product = assign(account.get("product", identifier), params, "default_price", *_PRODUCT)
    if not product["name"]:
        raise missing_param("name")
    default = params.get("default_price")
    if default and account.get("price", default, "default_price")["product"] != identifier:
        raise ApiError("The price belongs to another product.", param="default_price")
    product["updated"] = now()
    return account.update(product, "product.updated")


@api.on("GET /v1/products", sdk.ProductListParams, f"{PAGING} created active ids")
def list_products(account: Account, params: Json) -> Json:
    def keep(product: Json) -> bool:
        return matches(params, "active")(product) and product["id"] in params.get(
            "ids", [product["id"]]
        )

    return page(account, "product", params, keep)


@api.on(
    "POST /v1/prices",
    sdk.PriceCreateParams,
    f"{_PRICE_MODELLED} currency product product_data.name product_data.metadata unit_amount"
    " recurring.interval recurring.interval_count recurring.usage_type",
)
def create_price(account: Account, params: Json) -> Json:
    refuse_together(params, "product", "product_data")
    if "unit_amount" not in params:
        raise missing_param("unit_amount")
    if not 0 <= params["unit_amount"] <= 99_999_999:
        raise ApiError("unit_amount must be between 0 and 99999999.", param="unit_amount")
    if len(params["currency"]) != 3:
        raise ApiError(f"Invalid currency: {params['currency']}.", param="currency")
    currencies.check_step(params["unit_amount"], params["currency"].lower(), "unit_amount")
    if "product_data" in params:
        params["product"] = create_product(account, params["product_data"])["id"]
    if "product" not in params:
        raise missing_param("product")
    price = new_object(
        "price",
        "price",
        active=True,
        billing_scheme="per_unit",
        currency=params["currency"].lower(),
        lookup_key=None,
        nickname=None,
        product=account.get("product", params["product"], "product")["id"],
        recurring=_recurring(params["recurring"]) if "recurring" in params else None,
        tax_behavior="unspecified",
        type="recurring" if "recurring" in params else "one_time",
        unit_amount=params["unit_amount"],
        unit_amount_decimal=str(params["unit_amount"]),
    )
    _free_lookup_key(account, price, params)
    return account.save(assign(price, params, *_PRICE), "price.created")


@api.on("POST /v1/prices/{id}", sdk.PriceUpdateParams, _PRICE_MODELLED)
def update_price(account: Account, params: Json, identifier: str) -> Json:
    price = account.get("price", identifier)
    is_default = account.get("product", price["product"])["default_price"] == identifier
    if is_default and params.get("active") is False:
        raise ApiError("A product's default price cannot be archived.", param="active")
    _free_lookup_key(account, price, params)
    return account.update(assign(price, params, *_PRICE), "price.updated")


@api.on(
    "GET /v1/prices",
    sdk.PriceListParams,
    f"{PAGING} created active currency lookup_keys product type",
)
def list_prices(account: Account, params: Json) -> Json:
    keys = params.get("lookup_keys", [])
    if len(keys) > 10:
        raise ApiError("You can specify up to 10 lookup_keys.", param="lookup_keys")
    wanted = matches(params, "active", "currency", "product", "type")
    return page(
        account,
        "price",
        params,
        lambda price: wanted(price) and (not keys or price["lookup_key"] in keys),
    )


def _recurring(given: Json) -> Json:
    if given.get("usage_type") == "metered":
        raise not_modelled("a metered price", "recurring[usage_type]")
    recurring = {"interval_count": 1, "meter": None, "usage_type": "licensed", **given}
    if not 0 < periods.nominal_days(recurring) <= 3 * 365:
        raise ApiError("An interval can be up to three years.", param="recurring[interval_count]")
    return recurring


def _free_lookup_key(account: Account, price: Json, params: Json) -> None:
    key = params.get("lookup_key")
    if not key:
        return
    for holder in account.all("price", label=key):
        if holder is price:
            continue
        if not params.get("transfer_lookup_key"):
            raise ApiError(
                f"A price (`{holder['id']}`) already uses that lookup key.", param="lookup_key"
            )
        holder["lookup_key"] = None
        account.update(holder, "price.updated")
