"""How customers reach Keytoll and the stand-ins: through either gateway, and again on failure."""

import asyncio
import json
import time
from dataclasses import dataclass, field
from http.cookies import SimpleCookie

import aiohttp

from tests.chaos.history import NO_ANSWER, Call

# More at once would only make a slow machine's requests miss their deadlines.
_CONCURRENCY = 8
_PAUSE_SECONDS = 0.5


class Stuck(Exception):
    """A customer got an answer that it should never get."""


@dataclass(frozen=True)
class Key:
    id: str
    secret: str = field(repr=False)

    @property
    def header(self):
        return {"X-API-Key": self.secret}


@dataclass(frozen=True)
class Answer:
    status: int
    body: object = field(default=None, repr=False)
    cookies: SimpleCookie = field(default_factory=SimpleCookie, repr=False)

    @property
    def error(self):
        return self.body.get("error") if isinstance(self.body, dict) else None

    @property
    def retryable(self):
        """The outcome is unknown, so the request should be sent again."""
        return self.status == NO_ANSWER or self.status >= 500 or self.error == "request_in_progress"


def open_session():
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=2),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(30),
    )


class Clients:
    def __init__(self, deployment, http, history):
        self.deployment = deployment
        self.gateways = list(deployment.gateways)
        self.secrets = set()  # all that customers were given
        self._http, self._history = http, history
        self._slots = asyncio.Semaphore(_CONCURRENCY)

    async def send(self, method, url, **options):
        try:
            async with self._http.request(method, url, allow_redirects=False, **options) as answer:
                body = await answer.read()
        except (aiohttp.ClientError, TimeoutError):
            return Answer(NO_ANSWER)
        body = json.loads(body) if "json" in answer.content_type else None
        return Answer(answer.status, body, answer.cookies)

    async def call(self, key, gateway):
        began, url = time.monotonic(), f"{self.deployment.gateways[gateway]}/v1/hello"
        # As a POST, because the client would repeat a GET unseen if its connection broke.
        answer = await self.send("POST", url, headers=key.header)
        return Call(key.id, gateway, began, time.monotonic(), answer.status, answer.error)

    async def ask_once(self, random, method, path, **options):
        url = self.deployment.gateways[random.choice(self.gateways)] + path
        async with self._slots:
            answer = await self.send(method, url, **options)
        self._history.answers[answer.status] += 1
        return answer

    async def ask(self, random, method, path, **options):
        """The body of the first answer that is final, which must be a success."""
        answer = await retry(lambda: self.ask_once(random, method, path, **options))
        return require(answer, f"{method} {path}").body

    async def stripe(self, method, path, **options):
        key = self.deployment.layout.variables()["KEYTOLL_STRIPE_SECRET_KEY"]
        url, headers = self.deployment.stripe + path, {"Authorization": f"Bearer {key}"}
        answer = await retry(lambda: self.send(method, url, headers=headers, **options))
        return require(answer, f"Stripe's {method} {path}").body

    async def mails(self, to=""):
        url = f"{self.deployment.mail}/messages"
        return (await retry(lambda: self.send("GET", url, params={"to": to}))).body


async def retry(attempt, longest_pause=3):
    pause = _PAUSE_SECONDS
    while (answer := await attempt()).retryable:
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, longest_pause)
    return answer


async def poll(condition):
    """The first truthy result. The run's own time limit ends the wait."""
    pause = _PAUSE_SECONDS
    while not (found := await condition()):
        pause = min(pause * 1.3, 3)
        await asyncio.sleep(pause)
    return found


def require(answer, what):
    if not 200 <= answer.status < 400:
        raise Stuck(f"{what} answered {answer.status} {answer.error}")
    return answer
