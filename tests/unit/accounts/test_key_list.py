"""The first page of an account's keys."""

from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from keytoll_accounts.keys.rules import first_page


@given(st.lists(st.booleans(), max_size=12), st.integers(1, 8))
def test_it_is_full_and_in_order_and_its_cursor_leads_to_exactly_the_rest(liveness, limit):
    keys = [SimpleNamespace(id=f"key_{99 - age}", live=live) for age, live in enumerate(liveness)]
    live = [key for key in keys if key.live]

    page, cursor = first_page(keys[: limit + 1], live, limit)

    assert len(page) == min(limit, len(keys))
    assert page == [key for key in keys if key in page]
    if len(live) < limit:
        assert all(key in page for key in live)
    rest = [key for key in keys if cursor and key.id < cursor.removesuffix("_ended")]
    if cursor and cursor.endswith("_ended"):
        rest = [key for key in rest if not key.live]
    assert rest == [key for key in keys if key not in page]
