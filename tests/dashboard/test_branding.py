"""The seller's name, colour, templates and host name."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import expect

from keytoll_catalog import colours
from keytoll_chassis.config.loader import load_config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_gateway.dashboard import wording
from keytoll_gateway.dashboard.overrides import load_pages
from keytoll_gateway.dashboard.rendering import OWN_TEMPLATES, card_tier
from keytoll_gateway.dashboard.samples import samples
from tests.browsers import PHONE, assert_accessible, forgive_status
from tests.customers import made_by_operator, request_token
from tests.dashboard.visitors import expect_heading, expect_notice, follow, press, type_email
from tests.stack import config_text
from tests.waiting import free_port

LOGO = """<svg xmlns="http://www.w3.org/2000/svg" width="26" height="26">
<path d="M0 26L13 0l13 26" fill="#ffe600"/></svg>"""
PRICING = """{% extends "keytoll/pricing.html" %}
{% block main %}{{ super() }}{% include "_terms.html" %}{% endblock %}"""


def write_seller(folder, templates, site=""):
    for name, text in templates.items():
        path = folder / "dashboard" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    config = config_text().replace("[site]", f'[site]\ntemplates = "{folder}"\n{site}')
    (folder / "keytoll.toml").write_text(config.replace("Example API", "<b>Zoë</b> & Co"))
    return folder / "keytoll.toml"


@pytest.fixture(scope="module")
def seller(stack, tmp_path_factory):
    """A gateway with a yellow brand, its own dashboard host and no publishable key."""
    port = free_port()
    dashboard = f"http://dash.localhost:{port}"
    templates = {
        "pricing.html": PRICING,
        "_terms.html": "<p>Prices exclude tax.</p>",
        "custom.css": "h1 { text-transform: uppercase; }",
        "assets/logo.svg": LOGO,
    }
    site = f"""colour = "#ffe600"
support_email = "help@example.com"
logo_url = "http://127.0.0.1:{port}/dashboard/assets/1/logo.svg"
"""
    with stack.replica(
        "gateway",
        write_seller(tmp_path_factory.mktemp("seller"), templates, site).read_text(),
        port,
        KEYTOLL_PUBLIC_URL=f"http://127.0.0.1:{port}",
        KEYTOLL_DASHBOARD_URL=dashboard,
        KEYTOLL_STRIPE_PUBLISHABLE_KEY="",
    ) as api:
        api.dashboard = dashboard
        yield api


def test_the_dashboard_works_on_its_own_host(stack, seller, open_page):
    email, page = made_by_operator(stack).email, open_page(seller.dashboard)
    page.goto("/")
    assert page.url == f"{seller.dashboard}/dashboard"
    path = f"/dashboard/sign-in?token={request_token(stack, email)}"
    page.goto(seller + path)
    assert page.url == seller.dashboard + path
    type_email(page, email)
    press(page, "Sign in")
    follow(page, "API Access")
    assert_accessible(page)
    press(page, "Revoke")
    press(page, "Revoke key")
    expect_notice(page, "Key revoked")
    follow(page, "Overview")
    expect(page.locator("#first-call")).to_contain_text(f"curl {seller}/auth/me")
    assert page.context.cookies(seller.dashboard) and not page.context.cookies(seller)
    assert stack.client(base_url=seller).get("/").json()["error"] == "authentication_required"


def test_a_redirect_stays_on_the_dashboards_host(stack, seller):
    client = stack.client(base_url=seller, headers={"X-Forwarded-Host": "other.localhost"})
    moved = client.get("/dashboard/keys?next=//other.localhost")
    assert moved.headers["location"] == f"{seller.dashboard}/dashboard/keys?next=//other.localhost"
    home = client.get("/dashboard/", headers={"Host": "other.localhost"})
    assert home.headers["location"] == f"{seller.dashboard}/dashboard"


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_sellers_brand_and_overrides_show_and_stay_readable(seller, open_page, scheme):
    page = open_page(seller.dashboard, color_scheme=scheme, viewport=PHONE)
    page.goto("/dashboard/pricing")
    expect(page.locator(".brand")).to_have_text("<b>Zoë</b> & Co")
    assert page.locator(".brand img").evaluate("logo => logo.naturalWidth") == 26
    expect(page.get_by_text("Prices exclude tax.")).to_be_visible()
    expect(page.locator("h1")).to_have_css("text-transform", "uppercase")
    expect(page.locator(".primary").first).to_have_css("background-color", "rgb(255, 230, 0)")
    support = page.get_by_role("link", name="Support")
    expect(support).to_have_attribute("href", "mailto:help@example.com")
    assert_accessible(page)


def test_the_card_page_is_not_offered_without_the_publishable_key(seller, open_page):
    page = open_page(seller.dashboard)
    page.goto("/dashboard/pricing")
    expect(page.get_by_role("link", name="Choose Pro")).to_be_visible()
    expect(page.get_by_role("link", name="Start for free")).to_have_count(0)
    page.goto("/dashboard/signup")
    expect_heading(page, "Page not found")
    forgive_status(page, 404)
    assert_accessible(page)


@pytest.mark.parametrize("absent", ["turnstile_site_key", "stripe_publishable_key"])
def test_the_card_page_needs_both_public_keys(tmp_path, absent):
    config = load_config(write_seller(tmp_path, {}))
    keys = {
        "stripe_publishable_key": "pk_test_a",
        "turnstile_site_key": "a",
    }
    assert card_tier(Settings(**keys), config) == "free"
    assert card_tier(Settings(**keys | {absent: None}), config) is None


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("pricing.html", "<p>\n{% if %}", "pricing.html, line 2: TemplateSyntaxError"),
        ("banner.html", "\n\n{{ account.emial }}", "banner.html, line 3: UndefinedError"),
        ("keys.html", '{% include "_gone.html" %}', "keys.html, line 1: TemplateNotFound"),
        ("keys.html", '{% extends "keys.html" %}', 'keys.html, line 1: .* Put "keytoll/"'),
        ("custom.css", "a {\n color: {{ site.color }} }", "custom.css, line 2: UndefinedError"),
        ("parts.html", "", r"as used by \S+.html, line \d+: UndefinedError"),
        ("prices.html", "", "prices.html overrides nothing. .* pricing.html"),
    ],
)
def test_a_broken_override_is_named_with_its_line(tmp_path, name, text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load_pages(Settings(), load_config(write_seller(tmp_path, {name: text})))


def test_a_broken_override_stops_start_up(stack, tmp_path):
    config = write_seller(tmp_path, {"account.html": "\n{{ nothing }}"})
    done = stack.cli("serve", "gateway", "--port", free_port(), code=2, KEYTOLL_CONFIG=str(config))
    assert "account.html, line 2" in " ".join(done.stderr.split())


def test_every_page_is_tried_at_start_up(tmp_path):
    tried = {page.template for page in samples(load_config(write_seller(tmp_path, {})))}
    pages = {
        name
        for name in OWN_TEMPLATES.list_templates()
        if "{% block title %}" in (source := OWN_TEMPLATES.get_source(None, name)[0])
        and "{% extends" in source
    }
    assert tried == pages


@given(st.binary(min_size=3, max_size=3), st.sampled_from(["#f3f4f6", "#202228"]))
def test_any_brand_colour_gives_readable_text(channels, background):
    brand = f"#{channels.hex()}"
    assert colours.contrast(colours.ink(brand), brand) >= 4.5
    assert colours.contrast(colours.legible(brand, background), background) >= 4.5


@pytest.mark.parametrize(
    ("amount", "currency", "shown"),
    [("1500", "usd", "$1,500"), ("9.5", "eur", "€9.50"), ("4900", "jpy", "4,900 JPY")],
)
def test_prices_read_in_the_sellers_currency(amount, currency, shown):
    assert wording.price(Decimal(amount), currency) == shown
