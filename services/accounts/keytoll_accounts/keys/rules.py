"""What a key may do, and how keys are shown. Plain rules, with no I/O."""

from datetime import datetime

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.records import NEVER, Account
from keytoll_accounts.keys.records import Key
from keytoll_contracts.access import KeyGrant
from keytoll_contracts.keys import KeyView


def is_live(key: Key, now: datetime) -> bool:
    # Another replica's clock may be ahead, so a revocation counts whatever its time.
    return key.revoked_at is None and key.ends_at > now


def is_restricted(key: Key) -> bool:
    return key_grant(key).restricted


def key_grant(key: Key) -> KeyGrant:
    return KeyGrant(
        key_id=key.id,
        account_id=key.account_id,
        version=key.version,
        digests=key.digests,
        revoked=key.revoked_at is not None,
        valid_until=None if key.ends_at == NEVER else key.ends_at,
        scopes=key.scopes,
        monthly_budget=key.monthly_budget,
        budget_id=key.budget_id,
    )


def key_view(key: Key, account: Account, now: datetime) -> KeyView:
    live = is_live(key, now)
    return KeyView(
        id=key.id,
        key_prefix=key.prefix,
        tier_id=access_rules.tier_of(account),
        name=key.name,
        scopes=key.scopes,
        viewable=live and key.sealed is not None,
        unproven=key.unproven,
        live=live,
        created_at=key.created_at,
        expires_at=key.expires_at,
        grace_until=key.grace_until,
        revoked_at=key.revoked_at or (None if live else key.grace_until),
        last_used_at=key.last_used_at,
        monthly_budget=key.monthly_budget,
        budget_id=key.budget_id,
    )


# Ends a cursor once every live key has been listed.
ENDED_ONLY = "_ended"


def first_page(newest: list[Key], live: list[Key], limit: int) -> tuple[list[Key], str | None]:
    """The page and its cursor, from the `limit + 1` newest keys and all the live ones.

    Live keys take the places of the oldest ended ones, provided that one of those is left for the
    cursor to go on from.
    """
    if len(newest) <= limit:
        return newest, None
    page = newest[:limit]
    live_ids = {key.id for key in live}
    if len(live) >= limit or live_ids <= {key.id for key in page}:
        return page, page[-1].id
    ended = [key for key in page if key.id not in live_ids][: limit - len(live)]
    return sorted(live + ended, key=lambda key: key.id, reverse=True), ended[-1].id + ENDED_ONLY


def later_page(found: list[Key], limit: int, ended_only: bool) -> tuple[list[Key], str | None]:
    """The page and its cursor, from the next `limit + 1` keys."""
    if len(found) <= limit:
        return found, None
    cursor = found[limit - 1].id
    if ended_only:
        cursor += ENDED_ONLY
    return found[:limit], cursor
