"""What the mails say, and how a seller changes it."""

import re
from datetime import UTC, datetime
from html import escape

import pytest

from keytoll_chassis.errors import ConfigError, Unprocessable
from keytoll_contracts.mails import KINDS, PaymentFailed, Quota
from keytoll_notifier.composing.rendering import Templates
from keytoll_notifier.composing.samples import samples

NOW = datetime(2030, 3, 1, 12, tzinfo=UTC)
LINK = "https://pay.example.com/?token=abc&next=1"
KEY = {"key_prefix": "kt_1234", "actor": "key"}
QUOTA = {"percent": 100, "quota": "month", "used": 25_000, "limit": 25_000}
SUBJECTS = {
    "checkout": "subscription",
    "portal": "billing",
    "payment_pending": "on its way",
    "sign_in": "sign in",
    "welcome": "welcome",
    "key_created": "key was created",
    "key_rotated": "key was rotated",
    "key_revoked": "key was revoked",
    "signup_refused": "tried to sign up",
    "payment_failed": "payment failed",
    "upgrade_failed": "did not go through",
    "plan_changed": "plan changed",
    "cancelled": "cancelled",
    "quota": "0%",
    "credits_low": "run",
    "credits_expiring": "expires soon",
    "credits_taken_back": "took back",
    "credits_unusable": "out of use",
    "top_up_failed": "top-up failed",
    "top_up_limit": "reached its limit",
}


def render(templates, kind, **facts):
    link = (LINK, NOW.replace(minute=15)) if KINDS[kind].HAS_LINK else ()
    return templates.render(kind, facts, "ann@example.com", NOW, *link)


@pytest.fixture(scope="module")
def templates(configure):
    return Templates(configure())


@pytest.fixture
def overridden(configure, tmp_path):
    def overridden(files):
        (tmp_path / "mail").mkdir()
        for name, source in files.items():
            (tmp_path / "mail" / name).write_text(source)
        return Templates(configure({"templates": tmp_path}))

    return overridden


@pytest.mark.parametrize(("kind", "facts"), list(samples("pro", "tiny_plus")))
def test_a_notice_is_dated_as_it_may_be_replayed_late(templates, kind, facts):
    sent_at_once_or_never = KINDS[kind].HAS_LINK or kind == "payment_pending"
    mail = render(templates, kind, **facts)
    assert sent_at_once_or_never or "March 1, 2030 at 12:00 UTC" in mail.text


def test_every_mail_has_a_sample():
    assert {kind for kind, _ in samples("pro", "pro")} == set(KINDS)


@pytest.mark.parametrize(("kind", "facts"), list(samples("pro", "tiny_plus")))
def test_a_mail_has_its_own_subject_and_leads_somewhere(templates, kind, facts):
    mail = render(templates, kind, **facts)

    assert [each for each, words in SUBJECTS.items() if words in mail.subject.lower()] == [kind]
    first = re.search(r"https?://\S+", mail.text)[0]
    assert first in mail.text.splitlines()
    assert f'href="{escape(first)}"' in mail.html
    if KINDS[kind].HAS_LINK:
        assert first == LINK
        assert "expires on March 1, 2030 at 12:15 UTC" in mail.text
    else:
        assert first.startswith("https://api.example.com/dashboard")
    assert not re.search(r"<|&\w+;|None|  ", mail.text)
    assert "&lt;" not in mail.html


@pytest.mark.parametrize(
    ("kind", "facts", "words"),
    [
        ("checkout", {"tier": "pro"}, "Pro Max plan"),
        ("plan_changed", {"old_tier": "retired_tier", "tier": "pro"}, "Retired tier"),
        ("welcome", {"tier": "pro", "returning": True}, "Welcome back"),
        ("welcome", {"tier": "pro", "has_key": True}, "waiting in the dashboard"),
        ("welcome", {"tier": "pro", "card_signup": True}, "Not you?"),
        ("welcome", {"tier": "pro", "revoked_keys": 1}, "revoked 1 API key that"),
        ("welcome", {"tier": "pro", "revoked_keys": 3}, "revoked 3 API keys"),
        ("key_rotated", KEY | {"new_key_prefix": "kt_5678"}, "old key no longer works"),
        (
            "payment_failed",
            {"tier": "pro", "grace_until": "2030-03-05T01:30:00+02:00"},
            "until March 4, 2030 at 23:30 UTC",
        ),
        ("payment_failed", {"tier": "pro", "grace_until": NOW.isoformat()}, "paused"),
        ("payment_failed", {"tier": "pro", "affects_access": False}, "Please pay the open"),
        ("quota", QUOTA, "25,000 of 25,000 calls"),
        ("quota", QUOTA, "calls are refused"),
        ("quota", QUOTA | {"overage_price": "0.0025"}, "costs $0.0025"),
    ],
)
def test_both_parts_state_the_facts(templates, kind, facts, words):
    mail = render(templates, kind, **facts)
    assert words in mail.text
    assert words in mail.html


def test_a_price_is_in_the_sellers_currency(configure):
    templates = Templates(configure(billing={"currency": "chf"}))
    assert "0.50 CHF" in render(templates, "quota", **QUOTA, overage_price="0.5").text


def test_a_users_words_stay_text(templates):
    mail = render(templates, "key_created", **KEY, key_name="<b>Zoë</b>\r\n\u202e{{ 1 + 1 }}")

    assert "Name: <b>Zoë</b> {{ 1 + 1 }}\n" in mail.text
    assert "&lt;b&gt;Zoë&lt;/b&gt; {{ 1 + 1 }}" in mail.html


def test_the_sellers_words_stay_text(configure):
    mail = render(Templates(configure({"name": "<i>R&D</i>"})), "welcome", tier="pro")

    assert mail.subject == "Welcome to <i>R&D</i>"
    assert "<i>" not in mail.html


def test_the_brand_comes_from_the_configuration(configure):
    site = {
        "logo_url": "https://example.com/logo.png",
        "colour": "#ffe14d",
        "support_email": "help@example.com",
    }
    mail = render(Templates(configure(site)), "sign_in")

    assert all(value in mail.html for value in site.values())
    assert "color:#000000" in mail.html  # white would not show on this colour
    assert "help@example.com" in mail.text


@pytest.mark.parametrize(
    ("kind", "facts", "cause"),
    [
        ("newsletter", {}, "no mail template named newsletter"),
        ("sign_in", {}, "without its link"),
        ("cancelled", {}, "tier: Field required"),
        ("payment_failed", {"tier": "pro", "grace_until": "soon"}, "grace_until"),
    ],
)
def test_a_mail_that_cannot_be_written_says_why(templates, kind, facts, cause):
    with pytest.raises(Unprocessable, match=cause):
        templates.render(kind, facts, "ann@example.com", NOW)


def test_a_seller_can_change_one_block_one_part_or_every_mail(overridden):
    templates = overridden(
        {
            "welcome.jinja": '{% extends "keytoll/welcome.jinja" %}'
            "{% block subject %}Hello, {{ tier | plan }}{% endblock %}",
            "cancelled.html": '<p>Bye, {{ tier }}</p>{% include "_legal.html" %}',
            "_legal.html": "Example Ltd",
            "layout.txt": '{% extends "keytoll/layout.txt" %}{% block footer %}Yours{% endblock %}',
            "notes.md": "{% not a template",
        }
    )
    welcome = render(templates, "welcome", tier="pro")
    cancelled = render(templates, "cancelled", tier="<pro>")

    assert welcome.subject == "Hello, Pro Max"
    assert "Open your dashboard" in welcome.html
    assert cancelled.html == "<p>Bye, &lt;pro&gt;</p>Example Ltd"
    assert "was cancelled" in cancelled.text
    assert welcome.text.endswith("Yours\n") and cancelled.text.endswith("Yours\n")


def test_an_override_gets_no_strangers_words_and_no_line_break_into_a_subject(overridden):
    source = "{% block subject %}Key\n{{ key_name }}{% endblock %}"
    templates = overridden({"key_created.jinja": source})

    proven = render(templates, "key_created", **KEY, key_name="a\r\n=?utf-8?q?=0A?=")
    unproven = render(templates, "key_created", **KEY, key_name="Call us", unproven=True)

    assert proven.subject == "Key a = ?utf-8?q?=0A?="
    assert "Call us" not in unproven.subject + unproven.text + unproven.html


@pytest.mark.parametrize(
    ("name", "source", "cause"),
    [
        ("welcome.html", "<p>\n\n{% if %}", r"welcome\.html, line 3"),
        ("_unused.html", "\n{{ }", r"_unused\.html, line 2"),
        ("quota.txt", "\n{{ percnt }}", r"quota\.txt, line 2.*percnt"),
        ("layout.html", '\n{% include "_gone.html" %}', r"layout\.html, line 2.*_gone"),
        ("welcome.txt", "{% if returning %}\n{{ 1 / 0 }}{% endif %}", r"welcome\.txt, line 2"),
        ("cancelled.jinja", "Goodbye", r"cancelled\.jinja, line 1.*block subject"),
        ("sign_in.txt", "Sign in!", "sign_in mail must show {{ link }}"),
        ("signin.html", "{{ link }}", r"signin\.html overrides nothing"),
    ],
)
def test_a_broken_override_stops_start_up(overridden, name, source, cause):
    with pytest.raises(ConfigError, match=cause):
        overridden({name: source})


@pytest.mark.parametrize("percent", [80, 100])
def test_the_quota_mail_offers_a_larger_plan_only_if_one_can_be_bought(templates, percent):
    facts = QUOTA | {"percent": percent}
    offered = render(templates, "quota", **facts)
    plain = render(templates, "quota", **facts, can_upgrade=False)

    for words in ("move to a larger plan", "Change your plan"):
        assert words in offered.text and words in offered.html
        assert words not in plain.text + plain.html
    assert "refused" in plain.text


def test_facts_travel_as_plain_values():
    failed = PaymentFailed(tier="pro", grace_until=NOW).to_mail("ann@example.com")
    quota = Quota(**QUOTA, overage_price="0.000001").to_mail("ann@example.com")

    assert failed.template == "payment_failed"
    assert failed.facts == {
        "tier": "pro",
        "grace_until": "2030-03-01T12:00:00+00:00",
        "affects_access": True,
    }
    assert failed.facts["affects_access"] is True
    assert quota.facts["overage_price"] == "0.000001"
