"""Choosing a provider and a sender. Nothing here connects to anything."""

import pytest

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_notifier.composing.sender import sender_of
from keytoll_notifier.providers.smtp import Smtp
from keytoll_notifier.providers.smtp_url import parse_smtp_url


async def test_smtp_wins_over_resend(connect):
    both = {"smtp_url": "smtp://127.0.0.1", "resend_api_key": "re_test"}
    assert isinstance(await connect(both), Smtp)


async def test_a_provider_is_required(connect):
    with pytest.raises(ConfigError, match=r"KEYTOLL_RESEND_API_KEY.*KEYTOLL_SMTP_URL"):
        await connect({"smtp_url": None, "resend_api_key": None})


@pytest.mark.parametrize(
    ("url", "port", "tls", "starttls"),
    [
        ("smtp://ada:secret@mail.example.com", 587, False, True),
        ("smtp://mail.example.com:25", 25, False, True),
        ("smtp://relay:25/?starttls=off", 25, False, False),
        ("smtps://ada:secret@mail.example.com", 465, True, False),
        ("smtp://ada:secret@[::1]:25", 25, False, None),
        ("smtp://localhost:25", 25, False, None),
    ],
)
def test_tls_is_required_off_loopback(url, port, tls, starttls):
    server = parse_smtp_url(url)
    assert (server.port, server.tls, server.starttls) == (port, tls, starttls)
    assert "secret" not in repr(server)


@pytest.mark.parametrize(
    ("url", "fix"),
    [
        ("smtp://ada:secret@mail.example.com?starttls=off", "in clear"),
        ("smtp://ada:secret@mail.example.com?starttls=optional", "in clear"),
        ("smtp://ada:secret/x@mail.example.com", "percent-encode"),
        ("smtp://ada:12#secret@mail.example.com", "percent-encode"),
        ("http://ada:secret@mail.example.com:25", "smtp://"),
        ("mail.example.com:587", "smtp://"),
        ("smtp://mail..example.com", "smtp://"),
        ("smtp://secret@mail.example.com", "both a user and a password"),
        ("smtp://ada:secret@mail.example.com?tls=1", "its options are"),
        ("smtp://ada:secret@mail.example.com?ca_file=missing.pem", "PEM file"),
    ],
)
def test_a_wrong_smtp_url_is_explained_and_never_quoted(url, fix):
    with pytest.raises(ConfigError, match=f"KEYTOLL_SMTP_URL: .*{fix}") as mistake:
        parse_smtp_url(url)
    assert "secret" not in str(mistake.value)


@pytest.mark.parametrize(
    ("variable", "mailbox"),
    [
        (None, "Example API <file@example.com>"),
        ("Hello@Example.com", "Example API <hello@example.com>"),
        ('"Shop, Inc." <hi@example.com>', '"Shop, Inc." <hi@example.com>'),
        ("Shop\r\nBcc: x <hi@example.com>", '"Shop Bcc: x" <hi@example.com>'),
    ],
)
def test_the_sender_comes_from_the_variable_or_else_the_file(configure, variable, mailbox):
    config = configure(mail={"sender": "file@example.com"})
    assert sender_of(Settings(mail_sender=variable), config).mailbox == mailbox


@pytest.mark.parametrize("sender", [None, "Example API", "a@example.com, b@example.com"])
def test_one_sender_is_required(configure, sender):
    with pytest.raises(ConfigError, match=r"mail\.sender"):
        sender_of(Settings(mail_sender=None), configure(mail={"sender": sender}))
