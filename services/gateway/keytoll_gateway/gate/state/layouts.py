"""The binary records that Python and the Lua scripts exchange, each defined once.

The scripts get `pack_NAME`, `unpack_NAME` and `new_NAME` for each layout, and each member of an
enum as a constant. `Counters`, `Line`, `Hold`, `KeyBudget` and `StoredKey` are stored in Redis, so
a change to one of those is a change of format.
"""

import re
import struct
from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, Generic, NamedTuple, TypeVar

TOKEN = 60_000  # in these parts of a call, a bucket refills by exactly `rpm` a millisecond
NEVER = 2**52  # as a time in milliseconds
NO_CAP = -1
KEEP_SECONDS = 45 * 86_400


class Operation(IntEnum):
    ADMIT = auto()
    END = auto()
    RENEW = auto()
    REFUND = auto()


class Outcome(IntEnum):
    ADMITTED = auto()
    DONE = auto()  # for any operation but ADMIT
    CHANGED = auto()  # the worker's copy of the key or the plan is out of date
    MISSING = auto()  # Redis has no counters for the account
    BARRED = auto()  # by the key's end, its scopes or the account's status
    RATE_LIMITED = auto()
    TOO_MANY_UNDER_WAY = auto()
    HELD_BY_OTHER_CALLS = auto()
    DAILY_QUOTA_SPENT = auto()
    MONTHLY_QUOTA_SPENT = auto()
    CREDITS_SPENT = auto()
    SPEND_CAP_REACHED = auto()
    KEY_BUDGET_SPENT = auto()


class Counters(NamedTuple):
    """All that an ordinary call reads and writes. Times are in milliseconds, and days from 1970."""

    generation: int  # a new random number whenever the plan or a key changes
    changes: int  # since the last report that the broker confirmed
    due_at: int  # the next midnight, expiry of credits or lapse of a hold
    day: int
    month: int  # its first day
    day_units: int
    month_units: int
    quota_used: int
    credit_units: int
    overage_units: int
    overage_micros: int
    balance: int
    held: int
    under_way: int  # the calls that have a hold, even one of no units
    bucket_used: int
    bucket_at: int
    called_at: int
    line_units: int
    line_calls: int
    line: bytes  # the key and label of the latest calls, which their Line does not have yet


class Line(NamedTuple):
    """One key's use of one label on one day."""

    units: int
    units_returned: int
    calls: int
    calls_returned: int
    estimated_units: int
    called_at: int
    changed_at: int


class Hold(NamedTuple):
    units: int
    lapses_at: int
    lapsed_at: int
    budget_id: bytes


class KeyBudget(NamedTuple):
    month: int
    used: int
    held: int


class StoredKey(NamedTuple):
    version: int
    read_at: int
    ends_at: int
    budget: int
    restricted: int
    budget_id: bytes  # empty if it has no budget
    scopes: bytes


class AccountState(NamedTuple):
    generation: int
    plan_age: int  # since accounts last gave it
    life: bytes
    plan: bytes


class CreditState(NamedTuple):
    counted: int
    returned: int
    remaining: int
    expires_at: int
    id: bytes  # empty for the debt


class Admit(NamedTuple):
    operation: int
    generation: int
    valid_until: int
    plan: int
    cost: int
    max_cost: int  # 0 for a fixed cost, which is charged at once
    budget: int
    budget_id: bytes
    hold: bytes  # empty if it needs none
    line: bytes


class End(NamedTuple):
    """Frees a hold and charges a cost, or with RENEW keeps the hold."""

    operation: int
    cost: int
    calls: int
    estimated_units: int
    earlier_tries: int  # that may have reached Redis
    budget_id: bytes
    hold: bytes
    line: bytes


class Refund(NamedTuple):
    operation: int
    day: int
    cost: int
    quota: int
    credits: int
    overage: int
    overage_price: int
    earlier_credits: int
    earlier_overage: int
    budget_id: bytes
    life: bytes
    line: bytes


class Decision(NamedTuple):
    outcome: int
    budget: int  # what an admitted call may cost
    credits: int  # the part of a fixed cost that credits paid
    overage: int
    key_budget_used: int


R = TypeVar("R", bound=tuple[Any, ...])


class Layout(Generic[R]):
    """A record's whole numbers, and then its strings, each ended by a zero byte."""

    def __init__(self, name: str, record: type[R]) -> None:
        self._name = name
        self._record = record
        kinds = list(record.__annotations__.values())
        self._count = kinds.count(int)
        assert kinds[self._count :] == [bytes] * kinds.count(bytes)
        self._numbers = struct.Struct(f"<{self._count}q")
        # The two halves of `pack`, for a caller that cannot spare the time to make a record.
        self.pack_numbers = self._numbers.pack
        self.strings = b"%b\0" * kinds.count(bytes)

    def pack(self, record: R) -> bytes:
        count = self._count
        return self.pack_numbers(*record[:count]) + self.strings % record[count:]

    def unpack(self, packed: bytes) -> R:
        numbers = self._numbers
        if not self.strings:
            return tuple.__new__(self._record, numbers.unpack_from(packed))
        strings = packed[numbers.size :].split(b"\0")[:-1]
        return tuple.__new__(self._record, (*numbers.unpack_from(packed), *strings))

    def reader(self, *fields: str) -> Callable[[bytes], tuple[int, ...]]:
        """Far cheaper than `unpack`. It gives only these numbers, which are named in order."""
        numbers = list(self._record.__annotations__)[: self._count]
        assert fields == tuple(field for field in numbers if field in fields)
        layout = "".join("q" if field in fields else "8x" for field in numbers)
        return struct.Struct(f"<{layout}").unpack_from

    def lua(self, script: str) -> str:
        """Those of its three functions that the script uses."""
        name, fields = self._name, list(self._record.__annotations__)
        layout = "<" + "i8" * self._count + "s" * (len(fields) - self._count)
        values = ", ".join(f"t.{field}" for field in fields)
        blanks = [f"{field} = 0" for field in fields[: self._count]]
        blanks += [f"{field} = ''" for field in fields[self._count :]]
        blank = "{" + ", ".join(blanks) + "}"
        functions = {
            f"new_{name}": f"() return {blank}",
            f"pack_{name}": f"(t) return struct_pack('{layout}', {values})",
            f"unpack_{name}": f"(packed, t, at) t = t or {blank}; "
            f"{values}, at = struct_unpack('{layout}', packed, at); return t, at",
        }
        return "".join(
            f"local function {function}{body} end\n"
            for function, body in functions.items()
            if re.search(rf"\b{function}\(", script)
        )


COUNTERS = Layout("counters", Counters)
LINE = Layout("line", Line)
HOLD = Layout("hold", Hold)
KEY_BUDGET = Layout("key_budget", KeyBudget)
STORED_KEY = Layout("stored_key", StoredKey)
ACCOUNT_STATE = Layout("account_state", AccountState)
CREDIT_STATE = Layout("credit_state", CreditState)
ADMIT = Layout("admit", Admit)
END = Layout("end", End)
REFUND = Layout("refund", Refund)
DECISION = Layout("decision", Decision)


_LAYOUTS: list[Layout[Any]] = [
    each for each in list(globals().values()) if isinstance(each, Layout)
]
_CONSTANTS = {"TOKEN": TOKEN, "NEVER": NEVER, "NO_CAP": NO_CAP, "KEEP_SECONDS": KEEP_SECONDS}
_CONSTANTS |= {member.name: member.value for member in (*Operation, *Outcome)}


def with_definitions(script: str) -> str:
    """Redis makes every variable and function anew at each run, so it gets as few as can be."""
    script = re.sub(r"\w+", lambda word: str(_CONSTANTS.get(word[0], word[0])), script)
    layouts = "".join(layout.lua(script) for layout in _LAYOUTS)
    return f"local struct_pack, struct_unpack = struct.pack, struct.unpack\n{layouts}{script}"
