"""From a file's rows to one entry for each email address, with keys as digests.

An error never quotes a cell: if a row's columns are shifted, any cell may hold the key.
"""

import hashlib
import re
from dataclasses import dataclass, field

from keytoll_chassis.addresses import canonical_email
from keytoll_chassis.config import Config
from keytoll_chassis.sealing import Peppers
from keytoll_contracts.support import BadRow, ImportedAccount, ImportedKey
from keytoll_ops.display import counted
from keytoll_ops.importer.reader import Table

_MAX_KEY_LENGTH = 4096
_MAX_NAME_LENGTH = 200
_GUESSABLE_BELOW = 16
_MAX_PREFIX_LENGTH = 8
_ROUNDED = re.compile(r"\d([.,]\d+)?[Ee]\+\d+|#(NAME\?|VALUE!|REF!|N/A|#+)")
_SHA256 = re.compile(r"(?:\\x|0x|sha256:)?([0-9a-f]{64})", re.IGNORECASE)
_CUSTOMER_ID = re.compile(r"cus_\w{1,250}", re.ASCII)
_NO_VALUE = ("", "null", "\\n", "n/a", "#n/a", "none", "-")


@dataclass
class ImportFile:
    accounts: list[ImportedAccount]
    bad_rows: list[BadRow]
    warnings: list[str]


@dataclass
class _Customer:
    line: int
    tier: str
    name: str | None = None
    stripe_customer_id: str | None = None
    keys: list[ImportedKey] = field(default_factory=list)


def group_rows(table: Table, config: Config, peppers: Peppers) -> ImportFile:
    customers: dict[str, _Customer] = {}
    owners: dict[bytes | str, tuple[str, int]] = {}  # of each key's hash and each Stripe customer
    bad_rows = list(table.bad_rows)
    for line, row in table.rows:
        causes: list[str] = []
        email, tier = _email(row, causes), _tier(row, config, causes)
        sha256, customer_id = _hash(row, causes), _customer_id(row, causes)
        name = " ".join(_value(row, "name").split())
        if len(name) > _MAX_NAME_LENGTH or not _is_text(name):
            causes.append(f"name must be text of at most {_MAX_NAME_LENGTH} characters.")
        if not causes:
            customer = customers.setdefault(email, _Customer(line, tier))
            is_new = sha256 not in owners
            for claim, what in ((sha256, "key"), (customer_id, "Stripe customer")):
                if claim and owners.setdefault(claim, (email, line))[0] != email:
                    causes.append(f"Line {owners[claim][1]} has this {what} for another address.")
            if tier != customer.tier:
                causes.append(f"Line {customer.line} has this address on another tier.")
            customer.name = customer.name or name or None
            customer.stripe_customer_id = customer.stripe_customer_id or customer_id
            if customer_id not in (None, customer.stripe_customer_id):
                causes.append("An earlier line has this address with another Stripe customer.")
            if is_new:
                digests, prefix = peppers.digests_of_hash(sha256), _prefix(row.get("api_key", ""))
                customer.keys.append(ImportedKey(line=line, digests=digests, prefix=prefix))
        bad_rows += (BadRow(line=line, cause=cause) for cause in causes)
    accounts = [
        ImportedAccount(
            email=email,
            tier=each.tier,
            name=each.name,
            stripe_customer_id=each.stripe_customer_id,
            keys=each.keys,
        )
        for email, each in customers.items()
        if each.keys
    ]
    return ImportFile(accounts, bad_rows, _warnings(table))


def _is_text(cell: str) -> bool:
    return not re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", cell)


def _value(row: dict[str, str], column: str) -> str:
    """Treats NULL, N/A and the like as empty, since database exports write them for no value."""
    cell = row.get(column, "")
    return "" if cell.lower() in _NO_VALUE else cell


def _email(row: dict[str, str], causes: list[str]) -> str:
    try:
        return canonical_email(row.get("email", ""))
    except ValueError as error:
        cause = re.split("[:(]", str(error))[0].rstrip(". ")
        causes.append(f"email: {cause}." if row.get("email") else "email is empty.")
        return ""


def _tier(row: dict[str, str], config: Config, causes: list[str]) -> str:
    if (tier := row.get("tier", "").lower()) not in config.tiers:
        causes.append(f"tier must be one of: {', '.join(config.tiers)}.")
    return tier


def _hash(row: dict[str, str], causes: list[str]) -> bytes:
    key, written = _value(row, "api_key"), _value(row, "key_sha256")
    match = _SHA256.fullmatch(written)
    if written and not match:
        causes.append("key_sha256 must be 64 hexadecimal digits.")
    elif not key and not match:
        causes.append("It has neither api_key nor key_sha256.")
    elif _ROUNDED.fullmatch(key):
        causes.append("A spreadsheet has taken api_key for a number or a formula. Save it as text.")
    elif len(key) > _MAX_KEY_LENGTH or not _is_text(key):
        causes.append("api_key is too long for a header, or has a control character.")
    else:
        sha256 = bytes.fromhex(match[1]) if match else hashlib.sha256(key.encode()).digest()
        if not (match and key) or sha256 == hashlib.sha256(key.encode()).digest():
            return sha256
        causes.append("key_sha256 is not the SHA-256 of api_key.")
    return b""


def _customer_id(row: dict[str, str], causes: list[str]) -> str | None:
    customer_id = _value(row, "stripe_customer_id")
    if customer_id and not _CUSTOMER_ID.fullmatch(customer_id):
        causes.append("stripe_customer_id must be an id that begins with cus_.")
    return customer_id or None


def _prefix(key: str) -> str:
    """Enough to tell a key by, and never more than a quarter of it."""
    shown = "" if key.lower() in _NO_VALUE else key[: min(_MAX_PREFIX_LENGTH, len(key) // 4)]
    return shown or "imported"


def _warnings(table: Table) -> list[str]:
    warnings = []
    if table.other_columns:
        names = ", ".join(sorted(name[:20] for name in table.other_columns)[:10])
        warnings.append(f"These columns are ignored: {names}.")
    short = [line for line, row in table.rows if 0 < len(_value(row, "api_key")) < _GUESSABLE_BELOW]
    if short:
        warnings.append(
            f"Under {_GUESSABLE_BELOW} characters, and so easy to guess: "
            f"{counted(len(short), 'key')}, the first on line {short[0]}."
        )
    return warnings
