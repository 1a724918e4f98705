"""Pages and their assets, from the seller's templates or else Keytoll's."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import PurePath

import jinja2
from fastapi.responses import HTMLResponse

from keytoll_catalog import colours
from keytoll_catalog.allowances import allowance_of, warnings_reached
from keytoll_catalog.money import format_micros, show_money
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_gateway.dashboard import wording
from keytoll_gateway.dashboard.price_list import price_list
from keytoll_gateway.dashboard.protections import page_headers

OWN_TEMPLATES = jinja2.PackageLoader("keytoll_gateway", "templates/dashboard")
ASSET_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
CARD_PAGE = "signup.html"


@dataclass(frozen=True)
class Page:
    template: str
    values: Mapping[str, object] = field(default_factory=dict)


def card_tier(settings: Settings, config: Config) -> str | None:
    """The tier that the card page leads to, if that page can work."""
    # Turnstile's secret key is billing's alone, so the gateway cannot look for it.
    ready = settings.stripe_publishable_key and settings.turnstile_site_key
    return config.signup.tier if config.signup and ready else None


class Pages:
    def __init__(
        self, settings: Settings, config: Config, overrides: jinja2.BaseLoader | None = None
    ) -> None:
        self._headers = page_headers(config.site)
        self._card_headers = page_headers(config.site, settings)
        # Under "keytoll/", an override can extend the template that it replaces.
        own = [OWN_TEMPLATES, jinja2.PrefixLoader({"keytoll": OWN_TEMPLATES})]
        self.templates = jinja2.Environment(
            loader=jinja2.ChoiceLoader([overrides, *own] if overrides else own),
            autoescape=jinja2.select_autoescape(["html", "svg"]),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        currency = config.billing.currency
        self.templates.globals.update(
            site=config.site,
            currency=currency,
            card_tier=card_tier(settings, config),
            self_serve_tiers=config.self_serve_tiers,
            link_seconds=config.sign_in.link_seconds,
            asset=self.asset,
            unit=config.usage,
            packs=config.packs_by_price,
            has_credits=config.has_credits,
            signup_credits=config.signup.credits if config.signup else 0,
            price_list=price_list(config),
        )
        self.templates.filters.update(
            plan=config.title,
            pack=config.pack_title,
            quantity=partial(config.usage.show, currency=currency),
            figure=partial(wording.figure, unit=config.usage, currency=currency),
            as_typed=partial(wording.as_typed, unit=config.usage),
            number=wording.number,
            counted=wording.counted,
            decimal=format_micros,
            money=partial(show_money, currency=currency),
            price=partial(wording.price, currency=currency),
            allowances=partial(wording.allowances, currency=currency, unit=config.usage),
            allowance=allowance_of,
            warnings_reached=warnings_reached,
            features=wording.features,
            interval=wording.interval,
            day=wording.day,
            when=wording.when,
            ago=wording.ago,
            span=wording.span,
            ink=colours.ink,
            legible=colours.legible,
        )

    @cached_property
    def assets(self) -> dict[str, str]:
        return {
            name.removeprefix("assets/"): self.templates.get_template(name).render()
            for name in self.templates.list_templates()
            if name.startswith("assets/") and PurePath(name).suffix in ASSET_TYPES
        }

    @cached_property
    def version(self) -> str:
        """Changes with any asset, so that a browser can keep them for good."""
        return hashlib.sha256(repr(self.assets).encode()).hexdigest()[:12]

    def asset(self, name: str) -> str:
        return f"/dashboard/assets/{self.version}/{name}"

    def respond(self, page: Page, status: int = 200) -> HTMLResponse:
        html = self.templates.get_template(page.template).render(page.values)
        headers = self._card_headers if page.template == CARD_PAGE else self._headers
        return HTMLResponse(html, status, headers)
