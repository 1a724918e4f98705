"""What an import may do to one email's account, given what is stored. Plain rules, with no I/O."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.keys.records import Key
from keytoll_chassis.config import Config
from keytoll_contracts.support import BadRow, ImportedAccount, ImportedKey


@dataclass(frozen=True)
class Stored:
    """What the database holds of a batch's emails, keys and Stripe customers."""

    accounts: dict[str, Account]  # by email
    keys: dict[str, Key]  # by digest
    erased: set[str]  # digests
    live_keys: Counter[str]  # by account id
    customers: dict[str, str]  # the email of each imported Stripe customer

    def key(self, wanted: ImportedKey) -> Key | None:
        return next((self.keys[each] for each in wanted.digests if each in self.keys), None)

    def was_erased(self, entry: ImportedAccount) -> bool:
        return any(not self.erased.isdisjoint(key.digests) for key in entry.keys)

    def new_keys(self, entry: ImportedAccount) -> list[ImportedKey]:
        return [key for key in entry.keys if self.key(key) is None]

    def needs_link(self, entry: ImportedAccount) -> bool:
        account = self.accounts.get(entry.email)
        if entry.stripe_customer_id is None or account is None:
            return entry.stripe_customer_id is not None
        return account.imported_customer_id is None and account.subscription is None


def problems(config: Config, stored: Stored, entry: ImportedAccount) -> Iterator[BadRow]:
    account, first = stored.accounts.get(entry.email), entry.keys[0].line
    for wanted in entry.keys:
        if (key := stored.key(wanted)) and not (account and key.account_id == account.id):
            cause = f"The key belongs to another account, {key.account_id}."
            yield BadRow(line=wanted.line, cause=cause)
    if entry.tier not in config.tiers:
        yield BadRow(line=first, cause="The accounts service does not have this tier.")
    if stored.customers.get(entry.stripe_customer_id or "", entry.email) != entry.email:
        yield BadRow(line=first, cause="The Stripe customer belongs to another account.")
    new = stored.new_keys(entry)
    room = max(0, config.keys.max_live - (stored.live_keys[account.id] if account else 0))
    for wanted in new[room:]:
        cause = f"An account has at most {config.keys.max_live} live keys (keys.max_live)."
        yield BadRow(line=wanted.line, cause=cause)
    if account and (conflict := _conflict(account, entry, gets_keys=bool(new))):
        yield BadRow(line=first, cause=f"The address has an account, {account.id}, {conflict}")


def _conflict(account: Account, entry: ImportedAccount, gets_keys: bool) -> str | None:
    if account.closed:
        return "which is being deleted. Finish that with `keytoll accounts delete`."
    if entry.stripe_customer_id and not entry.linked:
        has_another = account.imported_customer_id or account.subscription
        if has_another and account.imported_customer_id != entry.stripe_customer_id:
            return "which has another Stripe customer."
    if account.imported or not gets_keys:
        return None
    if not account.proven:
        return "which a stranger may have made by card. Its owner must sign in first."
    if (tier := access_rules.tier_of(account)) != entry.tier:
        return f"on the tier {tier}. Make the row agree, or use `keytoll accounts set`."
    return None
