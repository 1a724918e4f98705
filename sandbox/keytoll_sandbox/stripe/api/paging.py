"""Stripe's lists: newest first, a page at a time."""

from collections.abc import Callable, Iterable
from itertools import islice

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError, no_such, refuse_together
from keytoll_sandbox.stripe.shapes import list_of
from keytoll_sandbox.stripe.store import Json


def page(
    account: Account,
    kind: str,
    params: Json,
    keep: Callable[[Json], bool] = lambda _: True,
    /,
    **filters: str | None,
) -> Json:
    """`filters` narrow the list through an index, and `keep` row by row."""
    param, cursor = _cursor(params)
    if cursor and account.store.load(kind, cursor) is None:
        raise no_such(kind, cursor, param)
    customer = filters.get("customer")
    if customer and account.store.load("customer", customer) is None:
        raise no_such("customer", customer, "customer")
    created = params.get("created")
    if isinstance(created, int):
        created = {"gte": created, "lte": created}
    found = account.store.search(
        kind,
        created=created,
        after=cursor,
        oldest_first=param == "ending_before",
        **filters,
    )
    return _cut(filter(keep, found), params)


def page_of(entries: list[Json], params: Json) -> Json:
    """Pages a list that lives inside another object."""
    param, cursor = _cursor(params)
    ordered = entries[::-1] if param == "ending_before" else entries
    identifiers = [entry["id"] for entry in ordered]
    if not cursor:
        return _cut(ordered, params)
    if cursor not in identifiers:
        raise no_such("object", cursor, param)
    return _cut(ordered[identifiers.index(cursor) + 1 :], params)


def matches(params: Json, *names: str) -> Callable[[Json], bool]:
    return lambda record: all(record[name] == params[name] for name in names if name in params)


def _cursor(params: Json) -> tuple[str, str | None]:
    refuse_together(params, "starting_after", "ending_before")
    param = "ending_before" if "ending_before" in params else "starting_after"
    return param, params.get(param)


def _cut(entries: Iterable[Json], params: Json) -> Json:
    limit = params.get("limit", 10)
    if not 1 <= limit <= 100:
        raise ApiError("Invalid limit: it must be between 1 and 100.", param="limit")
    found = list(islice(entries, limit + 1))
    data = found[:limit]
    if "ending_before" in params:
        data.reverse()
    return list_of(data, "", len(found) > limit)
