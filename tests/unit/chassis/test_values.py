import hashlib
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_catalog.money import format_micros, to_micros
from keytoll_chassis.addresses import canonical_email
from keytoll_chassis.sealing import Peppers, Sealer, SealError
from keytoll_chassis.telemetry.logs import masked

OLD, NEW = "o" * 32, "n" * 32


@given(st.text())
def test_a_sealed_value_opens_after_a_roll_and_only_for_its_purpose(text):
    sealed = Sealer([OLD]).seal(text, "cookie")
    assert Sealer([NEW, OLD]).open(sealed, "cookie") == text
    for sealer, purpose in ((Sealer([NEW]), "cookie"), (Sealer([OLD]), "")):
        with pytest.raises(SealError):
            sealer.open(sealed, purpose)


@given(st.text())
def test_other_text_does_not_open(text):
    sealer = Sealer([OLD])
    for damaged in (text, f"s1.{sealer.labels[0]}.{text}"):
        with pytest.raises(SealError):
            sealer.open(damaged)


def test_a_key_is_found_by_its_hash_and_under_an_older_pepper():
    rolled = Peppers([NEW, OLD])
    assert rolled.digests(b"key") == rolled.digests_of_hash(hashlib.sha256(b"key").digest())
    assert rolled.digests(b"key") == [rolled.digest(b"key"), Peppers([OLD]).digest(b"key")]
    assert len(set(rolled.digests(b"key"))) == 2


@given(st.integers(0, 10**15))
def test_money_survives_its_text(micros):
    assert to_micros(Decimal(format_micros(micros))) == micros


def test_money_shows_cents_and_more_where_needed():
    assert [format_micros(m) for m in (0, 4_000_000, 2500)] == ["0.00", "4.00", "0.0025"]


@pytest.mark.parametrize(
    ("given_as", "canonical"),
    [
        (" Ann@Example.COM\n", "ann@example.com"),
        ("ann+api@example.com", "ann+api@example.com"),
        ("Zoe\u0308@example.com", "zoë@example.com"),
        ("ann@Bücher.example", "ann@xn--bcher-kva.example"),
    ],
)
def test_an_address_has_one_form(given_as, canonical):
    assert canonical_email(given_as) == canonical == canonical_email(canonical)


@pytest.mark.parametrize("text", ["", "ann", "a@b", "a@example.com\nBcc: b@example.com", "a" * 300])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        canonical_email(text)


def test_others_text_is_masked():
    text = "amqp://me:hunter2@host/ /sign-in?token=abc-1 sk_test_123 whsec_456"
    assert masked(text) == "amqp://***@host/ /sign-in?token=*** *** ***"
