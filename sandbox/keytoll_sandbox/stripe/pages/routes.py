"""Each page shows its object on GET, and on POST acts and redirects, or shows why it could not."""

from collections.abc import Callable
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from urllib.parse import parse_qsl

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import collection, lifecycle
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.pages.portal import Portal
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import schedules, terms

_HERE = Path(__file__).parent
_Form = dict[str, str]


class Pages:
    def __init__(self, account: Account) -> None:
        self._account = account
        self._templates = Environment(
            loader=FileSystemLoader(_HERE / "templates"), autoescape=True, undefined=StrictUndefined
        )
        self._templates.filters.update(money=_money, day=_day)
        self._templates.globals["get"] = account.get

    def routes(self) -> list[Route]:
        return [
            self._page("checkout", self._checkout, self._pay_checkout),
            self._page("portal", self._portal, self._act_in_portal),
            self._page("invoice", self._invoice, self._pay_invoice),
            Route("/v3", _script),
            Route("/v3/", _script),
        ]

    def _page(
        self, name: str, view: Callable[[str], Json], act: Callable[[str, _Form], str | None]
    ) -> Route:
        async def serve(request: Request) -> Response:
            identifier, transaction = request.path_params["id"], self._account.store.transaction
            refusal = None
            if request.method == "POST":
                form = dict(parse_qsl((await request.body()).decode(errors="replace")))
                try:
                    with transaction():
                        return RedirectResponse(act(identifier, form) or str(request.url), 303)
                except ApiError as error:
                    refusal = error
            try:
                with transaction():
                    return self._render(name, refusal, view(identifier))
            except ApiError as error:
                return self._render("page", error, {})

        return Route(f"/{name}/{{id}}", serve, methods=["GET", "POST"])

    def _render(self, name: str, refusal: ApiError | None, values: Json) -> Response:
        page = self._templates.get_template(f"{name}.html").render(values, refusal=refusal)
        return HTMLResponse(page, refusal.status if refusal else 200, {"Cache-Control": "no-store"})

    def _checkout(self, identifier: str) -> Json:
        checkout = self._account.get("checkout.session", identifier)
        customer = self._account.store.load("customer", checkout["customer"] or "")
        return {
            "checkout": checkout,
            "email": customer["email"] if customer else checkout["customer_email"],
            "needs_card": checkouts.needs_card(checkout),
            "delayed": checkouts.offers_delayed_method(checkout),
        }

    def _pay_checkout(self, identifier: str, form: _Form) -> str:
        checkout = self._account.get("checkout.session", identifier)
        checkouts.complete(self._account, checkout, form)
        return str(checkout["success_url"].replace("{CHECKOUT_SESSION_ID}", identifier))

    def _portal(self, identifier: str) -> Json:
        account = self._account
        session = account.get("billing_portal.session", identifier)
        customer = account.get("customer", session["customer"])
        configuration = account.get("billing_portal.configuration", session["configuration"])
        return {
            "portal": Portal(account, customer, configuration),
            "return_url": session["return_url"],
            "invoices": account.all("invoice", customer=customer["id"])[::-1],
            "cards": account.all("payment_method", customer=customer["id"]),
            "is_scheduled": lambda subscription: schedules.has_next_phase(
                terms.schedule_of(account, subscription)
            ),
        }

    def _act_in_portal(self, identifier: str, form: _Form) -> None:
        self._portal(identifier)["portal"].act(form)

    def _invoice(self, identifier: str) -> Json:
        return {"invoice": self._account.get("invoice", identifier)}

    def _pay_invoice(self, identifier: str, form: _Form) -> None:
        invoice = self._account.get("invoice", identifier)
        lifecycle.require_open(invoice, "uncollectible")
        method = checkouts.payment_method_from(self._account, form)
        error = collection.collect(self._account, invoice, method, on_session=True)
        if error:
            raise error.after_work()


async def _script(_: Request) -> Response:
    return FileResponse(_HERE / "stripe.js", media_type="text/javascript")


def _money(cents: int, currency: str) -> str:
    return f"{Decimal(cents).scaleb(-2):,} {currency.upper()}"


def _day(moment: int) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%d %B %Y").lstrip("0")
