"""What a provider does, and the ways in which it fails."""

import re
from typing import Protocol

from keytoll_notifier.composing.emails import Email, Sender
from keytoll_notifier.composing.wording import one_line

CHECK_SECONDS = 10
# A word that is an email, a URL or long enough to be an id.
_PARTICULAR = re.compile(r"\S*(?:@|://)\S*|(?<!\S)(?=\S*\d)\S{9,}")


class NotSent(Exception):
    """Its text is for an operator, and is the same for every mail with the same cause."""


class Rejected(NotSent):
    """It will fail again until someone changes something."""


class Deferred(NotSent):
    """It may work later."""


class Throttled(Deferred):
    """The provider wants no mail at all for a while."""

    def __init__(self, cause: str, seconds: float) -> None:
        super().__init__(cause)
        self.seconds = seconds


class Provider(Protocol):
    async def send(self, email: Email, seconds: float) -> None:
        """Returns once the provider has taken it, and gives up after `seconds`. Raises NotSent."""

    async def check(self, sender: Sender) -> str:
        """Tries the connection and the credentials, and sends nothing. Raises NotSent."""

    async def aclose(self) -> None: ...


def in_general(answer: str) -> str:
    """A provider's own words, without what is particular to one mail."""
    return _PARTICULAR.sub("…", one_line(answer[:1000]))[:200]
