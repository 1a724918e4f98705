"""What a ledger adds up to, and when to warn or to top up. Plain rules, with no I/O."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Literal

from keytoll_accounts.credits.records import Grant, Wallet
from keytoll_catalog.packs import Pack
from keytoll_contracts.access import AccountCredits, CreditGrant, Totals
from keytoll_contracts.credits import AutoTopUpState, GrantView

LowBalance = Literal["low", "empty"]

LOW_PERCENT = 20
MAX_FAILURES = 3
# A call that ends late may still change a grant's totals, so it is not closed sooner.
QUIET_FOR = timedelta(days=1)


def _net(totals: Mapping[str, Totals]) -> int:
    return sum(each.counted - each.returned for each in totals.values())


def taken_back(grant: Grant) -> int:
    return grant.adjustments[-1].taken_back if grant.adjustments else 0


def _unspent(grant: Grant) -> int:
    return grant.units - taken_back(grant) - _net(grant.spent)


def remaining(grant: Grant, now: datetime) -> int:
    """Below zero if more was spent than it is worth now. That shortfall does not expire."""
    if grant.expires_at and grant.expires_at <= now:
        return min(_unspent(grant), 0)
    return _unspent(grant)


def overdrawn_after(grant: Grant, newly_taken: int) -> int:
    """Of all that is then taken back, how much had been spent. A restoring is negative."""
    before = grant.adjustments[-1].overdrawn if grant.adjustments else 0
    if newly_taken < 0:
        return max(before + newly_taken, 0)
    return before + max(newly_taken - max(_unspent(grant), 0), 0)


def lost_to_expiry(grant: Grant, now: datetime) -> int:
    """What the last adjustment restored to an expired grant, after other funds had paid for it."""
    if len(grant.adjustments) < 2 or grant.expires_at is None or now < grant.expires_at:
        return 0
    before, last = grant.adjustments[-2:]
    return max(min(before.overdrawn - last.overdrawn, _unspent(grant)), 0)


def balance(wallet: Wallet, grants: Iterable[Grant], now: datetime) -> int:
    return sum(remaining(grant, now) for grant in grants) - _net(wallet.debt)


def review(grant: Grant, now: datetime) -> None:
    """Closes a grant that has been quiet and has nothing left, or says when to look again."""
    left = remaining(grant, now)
    grant.open = left != 0
    grant.review_at = None
    if left > 0 and grant.expires_at:
        grant.review_at = grant.expires_at + QUIET_FOR


def for_the_gate(wallet: Wallet, grants: Iterable[Grant]) -> AccountCredits:
    return AccountCredits(
        account_id=wallet.id,
        version=wallet.version,
        debt=wallet.debt,
        grants=[
            CreditGrant(
                id=grant.id,
                units=grant.units - taken_back(grant),
                expires_at=grant.expires_at,
                spent=grant.spent,
            )
            for grant in grants
        ],
    )


def grant_view(grant: Grant, now: datetime) -> GrantView:
    return GrantView(
        id=grant.id,
        source=grant.source,
        pack=grant.pack,
        units=grant.units,
        taken_back=taken_back(grant),
        remaining=max(remaining(grant, now), 0),
        created_at=grant.created_at,
        expires_at=grant.expires_at,
    )


def warning_due(wallet: Wallet, units: int) -> LowBalance | None:
    """Each is sent once until credits are added. A debt alone, with no credits ever, has none."""
    if wallet.filled_to <= 0 or "empty" in wallet.warned:
        return None
    if units <= 0:
        return "empty"
    if units * 100 <= wallet.filled_to * LOW_PERCENT and "low" not in wallet.warned:
        return "low"
    return None


def _month(time: datetime) -> str:
    return f"{time:%Y-%m}"


def bought_in_month(wallet: Wallet, now: datetime) -> int:
    return wallet.month_micros if wallet.month == _month(now) else 0


def count_towards_limit(wallet: Wallet, price_micros: int, now: datetime) -> None:
    wallet.month_micros = bought_in_month(wallet, now) + price_micros
    wallet.month = _month(now)


def take_off_limit(wallet: Wallet, price_micros: int, counted_at: datetime) -> None:
    if wallet.month == _month(counted_at):
        wallet.month_micros -= price_micros


def wants_top_up(wallet: Wallet, units: int, now: datetime) -> bool:
    if wallet.attempt or (wallet.paused_until and wallet.paused_until > now):
        return False
    return wallet.auto_top_up is not None and units < wallet.auto_top_up.below


def change_of_terms(wallet: Wallet, pack: Pack | None) -> Literal["withdrawn", "repriced"] | None:
    """Why the pack may not be bought without asking its buyer again."""
    if pack is None:
        return "withdrawn"
    agreed = wallet.agreed_terms
    if agreed and (pack.price_micros > agreed.price_micros or pack.units < agreed.units):
        return "repriced"
    return None


def is_within_limit(wallet: Wallet, price_micros: int, now: datetime) -> bool:
    if wallet.auto_top_up is None:
        return False
    return bought_in_month(wallet, now) + price_micros <= wallet.auto_top_up.monthly_limit_micros


def auto_top_up_state(wallet: Wallet, now: datetime) -> AutoTopUpState | None:
    if wallet.auto_top_up is None:
        return None
    return AutoTopUpState(
        **wallet.auto_top_up.model_dump(),
        month_micros=bought_in_month(wallet, now),
        failures=wallet.failures,
    )
