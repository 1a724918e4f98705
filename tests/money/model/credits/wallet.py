"""An account's balance of credits."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

_NEVER = datetime.max.replace(tzinfo=UTC)


@dataclass
class Grant:
    left: int
    expires_at: datetime
    overdrawn: int = 0  # taken back after it was spent, and so paid for in another way


@dataclass
class Wallet:
    grants: list[Grant] = field(default_factory=list)  # oldest first
    debt: int = 0

    def _live(self, now):
        """What expires first comes first."""
        live = [grant for grant in self.grants if grant.expires_at > now]
        return sorted(live, key=lambda grant: grant.expires_at)

    def balance(self, now):
        return sum(grant.left for grant in self._live(now)) - self.debt

    def spend(self, units, now):
        """The debt is paid first, and takes what the grants lack."""
        self.debt += units
        for grant in self._live(now):
            paid = min(grant.left, self.debt)
            grant.left -= paid
            self.debt -= paid

    def add(self, units, now, lasts=None):
        grant = Grant(units, now + lasts if lasts else _NEVER)
        self.grants.append(grant)
        self.spend(0, now)
        return grant

    def take_back(self, grant, units, now):
        """What expired unspent is not taken a second time."""
        unspent = min(grant.left, units)
        grant.left -= unspent
        grant.overdrawn += units - unspent
        self.spend(units - unspent, now)

    def restore(self, grant, units, now):
        """What was paid for in another way comes back even if the grant has expired since."""
        paid_twice = min(units, grant.overdrawn)
        grant.overdrawn -= paid_twice
        grant.left += units
        if grant.expires_at <= now:
            self.add(paid_twice, now)
        self.spend(0, now)
