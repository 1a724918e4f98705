"""What the gate reports of credits: it is stored, and may lead to a top-up or a warning."""

from collections.abc import Sequence
from functools import partial

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.credits import auto_top_up, rules
from keytoll_accounts.credits.records import Wallet
from keytoll_accounts.notices import sending as notices
from keytoll_catalog.packs import can_use_credits
from keytoll_chassis import clock
from keytoll_contracts import mails
from keytoll_contracts.gateway import AccountItems


async def record(app: App, reports: Sequence[AccountItems]) -> None:
    """Comes before the reports' lines are stored, as it tells a new call by those."""
    await app.credit_grants.add_spending(reports, clock.now() + rules.QUIET_FOR)
    wallets = await app.wallets.by_ids([report.account_id for report in reports])
    await _record_debts(app, reports, wallets)
    for report in reports:
        wallet = wallets.get(report.account_id)
        balance = _present_balance(report, wallet) if wallet else None
        if wallet is None or balance is None:
            continue
        is_short = rules.wants_top_up(wallet, balance, clock.now())
        top_up = is_short and await _has_new_call(app, report, wallet)
        if top_up or rules.warning_due(wallet, balance):
            await app.store.transact(partial(_react, app, report, top_up))


async def _record_debts(
    app: App, reports: Sequence[AccountItems], wallets: dict[str, Wallet]
) -> None:
    """A report that comes after an account was erased must not make it a new wallet."""
    first = [one.account_id for one in reports if one.debt and one.account_id not in wallets]
    known = {*wallets, *(account.id for account in await app.accounts.by_ids(first))}
    await app.wallets.add_debts(one for one in reports if one.account_id in known)


def _present_balance(report: AccountItems, wallet: Wallet) -> int | None:
    """None if it lacks the latest grant. Acting on it would charge again for the same shortage."""
    if report.balance is None:
        return 0 if wallet.version == 0 else None
    return report.balance.units if report.balance.version >= wallet.version else None


async def _has_new_call(app: App, report: AccountItems, wallet: Wallet) -> bool:
    """Reports repeat, and also follow a refund. Neither may charge a card."""
    if report.refused_at and (wallet.changed_at is None or report.refused_at > wallet.changed_at):
        return True
    return await app.usage_lines.has_news(report)


async def _react(app: App, report: AccountItems, top_up: bool) -> None:
    account = await app.accounts.get(report.account_id)
    wallet = await app.wallets.get(report.account_id)
    balance = _present_balance(report, wallet)
    if account is None or balance is None:
        return
    if top_up:
        await auto_top_up.start_if_due(app, account, wallet, balance)
    warning = rules.warning_due(wallet, balance)
    if warning is None:
        return
    wallet.warned.append(warning)
    await app.wallets.save(wallet)
    limits = access_rules.limits_of(account, app.plans)
    if can_use_credits(limits) and not _will_be_topped_up(app, account, wallet):
        facts = mails.CreditsLow(
            balance=balance, has_overage=bool(limits.overage_micros), can_buy=bool(app.config.packs)
        )
        notices.notify(app, account, facts)


def _will_be_topped_up(app: App, account: Account, wallet: Wallet) -> bool:
    """If that fails, its own mail says so."""
    if wallet.attempt:
        return True
    pack = auto_top_up.pack_to_buy(app, account, wallet)
    return pack is not None and rules.is_within_limit(wallet, pack.price_micros, clock.now())
