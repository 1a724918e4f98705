"""Stripe's objects as JSON rows in SQLite, with an index for each way of listing them."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from keytoll_sandbox.stripe.errors import ApiError

Json = dict[str, Any]

# The indexed columns, most selective first. A search uses the first one that it filters by.
_COLUMNS = ("subscription", "customer", "label", "status")
# The field that fills the `label` column, for the kinds that are listed by one more field.
_LABELS = {
    "charge": "payment_intent",
    "customer": "email",
    "dispute": "charge",
    "event": "type",
    "invoice_payment": "invoice",
    "invoiceitem": "invoice",
    "price": "lookup_key",
    "refund": "charge",
}
_COMPARISONS = {"gt": ">", "gte": ">=", "lt": "<", "lte": "<="}

_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS objects (
    seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL, kind TEXT NOT NULL,
    created INTEGER NOT NULL, subscription TEXT, customer TEXT, label TEXT, status TEXT,
    gone INTEGER NOT NULL, body TEXT NOT NULL, UNIQUE (id, kind));
CREATE INDEX IF NOT EXISTS by_kind ON objects (kind, created);
CREATE TABLE IF NOT EXISTS timers (
    name TEXT, target TEXT, due REAL NOT NULL, PRIMARY KEY (name, target));
CREATE INDEX IF NOT EXISTS timers_due ON timers (due);
CREATE TABLE IF NOT EXISTS deliveries (
    id INTEGER PRIMARY KEY AUTOINCREMENT, event TEXT NOT NULL, endpoint TEXT NOT NULL,
    due REAL NOT NULL, attempts INTEGER NOT NULL DEFAULT 0);
CREATE INDEX IF NOT EXISTS deliveries_due ON deliveries (due);
CREATE TABLE IF NOT EXISTS answers (
    key TEXT PRIMARY KEY, request TEXT NOT NULL, status INTEGER NOT NULL, body TEXT NOT NULL,
    created INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
""" + "".join(
    f"CREATE INDEX IF NOT EXISTS by_{column} ON objects (kind, {column}, created);"
    for column in _COLUMNS
)


class Store:
    """Used from the event loop only, and never across an `await`, so calls cannot interleave."""

    def __init__(self, path: Path) -> None:
        self.db = sqlite3.connect(path, isolation_level=None)
        self.db.executescript(_SCHEMA)
        # Within a transaction an object is loaded once, so that two rules never hold two copies.
        self._loaded: dict[tuple[str, str], Json] = {}

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing. An inner transaction can fail without undoing the outer one."""
        self.db.execute("SAVEPOINT work")
        try:
            yield
        except BaseException as error:
            if not (isinstance(error, ApiError) and error.keeps_work):
                self.db.execute("ROLLBACK TO work")
            raise
        finally:
            self.db.execute("RELEASE work")
            self._loaded.clear()

    def load(self, kind: str, identifier: str) -> Json | None:
        if (kind, identifier) not in self._loaded:
            stored = self.as_stored(kind, identifier)
            if stored is None:
                return None
            self._loaded[kind, identifier] = stored
        return self._loaded[kind, identifier]

    def as_stored(self, kind: str, identifier: str) -> Json | None:
        row = self.db.execute(
            "SELECT body FROM objects WHERE id = ? AND kind = ?", (identifier, kind)
        ).fetchone()
        return json.loads(row[0]) if row else None

    def save(self, record: Json) -> None:
        kind = record["object"]
        self._loaded[kind, record["id"]] = record
        self.db.execute(
            "INSERT INTO objects (id, kind, created, subscription, customer, label, status, gone,"
            " body) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id, kind) DO UPDATE SET"
            " subscription = excluded.subscription, customer = excluded.customer,"
            " label = excluded.label, status = excluded.status, gone = excluded.gone,"
            " body = excluded.body",
            (
                record["id"],
                kind,
                record.get("created") or record.get("date") or record["start"],
                subscription_of(record),
                record.get("customer"),
                record.get(_LABELS.get(kind, "")),
                record.get("_status", record.get("status")),
                record.get("_gone", False),
                json.dumps(record),
            ),
        )

    def setting(self, name: str) -> str | None:
        row = self.db.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return str(row[0]) if row else None

    def set_setting(self, name: str, value: str) -> None:
        self.db.execute("REPLACE INTO settings VALUES (?, ?)", (name, value))

    def search(
        self,
        kind: str,
        *,
        created: Mapping[str, int] | None = None,
        after: str | None = None,
        oldest_first: bool = False,
        **filters: str | None,
    ) -> Iterator[Json]:
        """Yields lazily, newest first, starting past the object `after`."""
        named = [column for column in _COLUMNS if filters.get(column) is not None]
        clauses = ["kind = ?", "NOT gone", *(f"{column} = ?" for column in named)]
        values: list[object] = [kind, *(filters[column] for column in named)]
        for comparison, bound in (created or {}).items():
            clauses.append(f"created {_COMPARISONS[comparison]} ?")
            values.append(bound)
        sign, order = (">", "ASC") if oldest_first else ("<", "DESC")
        if after:
            clauses.append(f"(created, seq) {sign} (?, ?)")
            values += self.db.execute(
                "SELECT created, seq FROM objects WHERE id = ? AND kind = ?", (after, kind)
            ).fetchone()
        rows = self.db.execute(
            f"SELECT id, body FROM objects INDEXED BY by_{named[0] if named else 'kind'}"
            f" WHERE {' AND '.join(clauses)} ORDER BY created {order}, seq {order}",
            values,
        )
        for identifier, body in rows:
            yield self._loaded.setdefault((kind, identifier), json.loads(body))


def subscription_of(record: Json) -> str | None:
    """Invoices and invoice items name their subscription under `parent`."""
    holder = (record.get("parent") or {}).get("subscription_details") or record
    subscription: str | None = holder.get("subscription")
    return subscription
