"""What a dead letter shows and hides, whatever it is made of."""

import json

import bson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_chassis.sealing import Peppers, Sealer
from keytoll_ops.dead_letters.masking import mask_body, mask_text
from keytoll_ops.dead_letters.parser import parse_dead_letter

SEALED, DIGEST = Sealer(["s" * 32]).seal("x"), Peppers(["p" * 32]).digest(b"x")


@pytest.mark.parametrize(
    ("text", "secret"),
    [
        pytest.param(SEALED, SEALED[12:], id="sealed"),
        (DIGEST, DIGEST[9:]),
        ("bm_" + "ab12" * 12, "ab12ab12"),
        ("bcapi_QwErTyUiOpAsDfGhJkLzXcVbNmQwErTy", "QwErTy"),
        ("https://example.com/sign-in?token=short", "short"),
        ("amqp://guest:hunter2@host/", "hunter2"),
        ("Authorization: Bearer hunter2", "hunter2"),
        ('{"api_key": "two words", broken', "words"),
        ("password='two words'", "words"),
        ("Authorization: Basic aGk6", "aGk6"),
        ("sk_live_abc", "abc"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_secret_is_masked_in_json_and_in_anything_else(text, secret, encoding):
    for body in (json.dumps({"data": [{"note": text}]}), f"not JSON: {text}"):
        assert secret not in str(mask_body(body.encode(encoding)))


def test_a_field_that_is_named_as_a_secret_is_masked_whatever_it_holds():
    body = {"sealed_link": "a", "digests": ["b"], "Token": 1234, "sealed_key": None, "tier": "pro"}
    assert list(mask_body(json.dumps(body).encode()).values()) == ["***"] * 3 + [None, "pro"]


def test_what_an_operator_needs_is_kept():
    text = (
        "ServerSelectionTimeoutError for acct_06631e05d5fff4837c82a0ce, cus_Q1w2E3r4T5y6U7i8O9p0 "
        "and customer12345678901234567890@example.com: check KEYTOLL_RESEND_API_KEY at "
        "2026-01-02T03:04:05Z in billing.subscription_changed.v1. invalid_api_key: API key is bad"
    )
    assert mask_text(text) == text


def test_errors_are_grouped_by_kind_and_not_by_their_particulars():
    def group(error):
        return parse_dead_letter(
            "q", b"{}", {"keytoll-attempts": json.dumps([{"error": error}])}
        ).group

    assert group("sub_1Ab of a@example.com, 2.1 s") == group("sub_Xyz of b@example.com, 13 s")
    assert group("Resend answered 500") != group("Resend answered 403")


_JSON = st.recursive(
    st.none() | st.integers() | st.text(st.characters()),
    lambda inner: (
        st.lists(inner) | st.dictionaries(st.sampled_from(["id", "type", "time", "error"]), inner)
    ),
    max_leaves=6,
).map(json.dumps)


@given(st.binary() | _JSON.map(str.encode), _JSON)
def test_anything_can_be_stored_and_shown(body, attempts):
    letter = parse_dead_letter("q", body, {"keytoll-attempts": attempts, "x-death": [attempts]})
    assert bson.decode(bson.encode(letter.to_document()))["body"] == body
    assert letter.error and json.dumps(mask_body(body))
