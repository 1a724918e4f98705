"""A fixed number of places, shared so that no one can take those that another needs."""

# An owner is an account's id, or this and an address for a caller without a key.
KEYLESS = "@"


class Shares:
    """Three quarters go to whoever comes first. The rest is for owners that hold few.

    Addresses are cheap, so callers without a key cannot have the last eighth at all.
    """

    def __init__(self, size: int) -> None:
        self.free = size
        self._reserve = size // 4
        self._held: dict[str, int] = {}

    def take(self, owner: str) -> bool:
        held = self._held.get(owner, 0)
        if self.free <= self._reserve:
            floor = self._reserve // 2 if owner.startswith(KEYLESS) else 0
            if self.free - floor <= held * 16:
                return False
        self.free -= 1
        self._held[owner] = held + 1
        return True

    def release(self, owner: str) -> None:
        self.free += 1
        held = self._held.pop(owner)
        if held > 1:
            self._held[owner] = held - 1
