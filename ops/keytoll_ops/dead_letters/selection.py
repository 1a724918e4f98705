"""Which dead letters an operator means."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any

from keytoll_chassis import clock

DEFAULT_RATE = 100  # of a replay, in messages a second
FILTERS = ("group", "queue", "type", "error", "older_than", "newer_than", "account")

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


class State(StrEnum):
    open = "open"
    replayed = "replayed"
    discarded = "discarded"


def parse_age(text: str) -> timedelta:
    """Raises ValueError."""
    match = re.fullmatch(r"(\d{1,4}) ?([smhdw])", text.strip().lower())
    if not match:
        raise ValueError("Write an age as a number and s, m, h, d or w, such as 90m.")
    return timedelta(seconds=int(match[1]) * _UNITS[match[2]])


@dataclass(frozen=True)
class Selection:
    state: State = State.open
    ids: tuple[str, ...] = ()
    group: str | None = None
    queue: str | None = None
    type: str | None = None
    error: str | None = None
    older_than: str | None = None
    newer_than: str | None = None
    account: str | None = None
    aliases: tuple[str, ...] = ()  # the account's other names: its id, email and Stripe customer
    # Fixes what was chosen: a letter that comes, or comes back, after this moment is left alone.
    as_of: datetime | None = None

    @property
    def filters(self) -> dict[str, str]:
        return {name: value for name in FILTERS if (value := getattr(self, name))}

    def describe(self) -> str:
        """For the audit trail, which keeps the account apart."""
        filters = (f"{name}={value}" for name, value in self.filters.items() if name != "account")
        description = " ".join([*self.ids, *filters])
        if not description and not self.account:
            return "all"
        return description

    def query(self) -> dict[str, Any]:
        query: dict[str, Any] = {"state": self.state.value}
        if self.ids:
            query["$or"] = [{"_id": {"$in": self.ids}}, {"message_id": {"$in": self.ids}}]
        if self.group:
            query["group"] = self.group
        if self.queue:
            name = self.queue.removeprefix("keytoll.").removesuffix(".dead")
            query["queue"] = {"$regex": rf"^keytoll\.{re.escape(name)}(\.|$)"}
        if self.type:
            query["type"] = {"$regex": re.escape(self.type)}
        if self.error:
            query["error"] = {"$regex": re.escape(self.error), "$options": "i"}
        for bound, age in (("$lte", self.older_than), ("$gte", self.newer_than)):
            if age:
                moment = (self.as_of or clock.now()) - parse_age(age)
                query.setdefault("died_at", {})[bound] = moment
        if self.account:
            query["mentions"] = {"$in": [self.account, *self.aliases]}
        if self.as_of:
            query["collected_at"] = {"$lte": self.as_of}
        return query
