"""One request to Keytoll's own routes: who makes it, its limits, and its way to the services."""

from typing import Annotated, Literal, TypeVar

from fastapi import Depends, Header, Request, Response, Security
from fastapi.security import APIKeyCookie, APIKeyHeader, HTTPBearer

from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.bus import unwrap
from keytoll_chassis.sealing import token_digest
from keytoll_contracts import base
from keytoll_contracts.access import Credential, ReplyWithGrants
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway import clients
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.handlers import apply_aged
from keytoll_gateway.web import cookies, idempotency
from keytoll_gateway.web.throttle import Attempt, Limit
from keytoll_gateway.wiring import Gateway

R = TypeVar("R", bound=base.Model)


class RequestContext:
    def __init__(self, request: Request, response: Response) -> None:
        self.request = request
        self.response = response
        self.gateway: Gateway = request.app.state.gateway
        self.config = self.gateway.config
        self.client = self.gateway.clients.address(request.scope)
        self.key = self.gateway.clients.presented_key(request.scope["headers"])
        self._attempt: Attempt | None = None
        self._caller: str | None = None

    async def limit_client(self, name: str, most: int, told_seconds: float = 0) -> Attempt:
        limit = Limit(name, most, self.config.limits.window_seconds, told_seconds=told_seconds)
        return await self.gateway.throttle.count(limit, clients.bucket(self.client))

    async def limit_anonymous(self) -> None:
        limit = Limit("anonymous", self.config.limits.anonymous_per_minute, 60)
        await self.gateway.throttle.count(limit, clients.bucket(self.client))

    async def _limit_caller(self, name: Literal["account", "session"], subject: str) -> None:
        limit = Limit(name, self.config.limits.account_per_minute, 60)
        self._attempt = await self.gateway.throttle.count(limit, subject)

    def origin(self) -> Literal["dashboard", "other", "none"]:
        if (origin := self.request.headers.get("origin")) is None:
            return "none"
        return "dashboard" if origin == self.config.site.dashboard_origin else "other"

    def require_origin(self, *allowed: Literal["dashboard", "none"]) -> None:
        if self.origin() not in allowed:
            origin = self.config.site.dashboard_origin
            raise Problem(
                ErrorCode.FORBIDDEN, f"A change by session needs the header Origin: {origin}"
            )

    async def by_key(self, limited: bool = True) -> Credential:
        """Turns away what Redis knows to be no good. Accounts has the last word."""
        holder = await self.gateway.gate.holder(self.key, self.client) if self.key else None
        # A dead key may be retrying the very request that ended it.
        retrying = self.request.method != "GET" and idempotency.HEADER in self.request.headers
        if self.key is None or holder is None or not (holder.live or retrying):
            raise Problem(ErrorCode.AUTHENTICATION_REQUIRED)
        if not holder.live:
            await self.limit_anonymous()
        elif limited:
            await self._limit_caller("account", holder.account_id)
        self._caller = self.key.hex()
        digests = self.gateway.peppers.digests(self.key)
        return Credential(kind="key", digests=digests, client=self.client)

    async def by_session(self) -> Credential:
        if (cookie := self.gateway.cookies.read(self.request, cookies.SESSION)) is None:
            raise Problem(ErrorCode.AUTHENTICATION_REQUIRED)
        if self.request.method == "DELETE" and self.request.url.path == "/auth/session":
            self.require_origin("dashboard", "none")
        elif self.request.method not in ("GET", "HEAD"):
            self.require_origin("dashboard")
        _account_id, self._caller = cookie.split()
        # Each session has its own, so that a leaked key or cookie cannot keep the owner from
        # ending it. The limit on sign-in links bounds the number of sessions.
        await self._limit_caller("session", self._caller)
        return Credential(kind="session", digests=[token_digest(self._caller)], client=self.client)

    async def by_key_or_session(self) -> Credential:
        return await (self.by_key() if self.key else self.by_session())

    async def query(self, request: base.Request[R]) -> R:
        return await self._unwrap(request, await self.gateway.bus.exchange(request))

    async def command(self, request: base.Request[R]) -> R:
        """Asks under the caller's Idempotency-Key. The gate knows the result before the caller."""
        gateway = self.gateway
        caller = self._caller or clients.bucket(self.client)
        known_as = await idempotency.identify(
            self.request, gateway.peppers, caller, anonymous=self._caller is None
        )
        if known_as is None:
            reply = await gateway.bus.exchange(request)
        else:
            async with idempotency.one_at_a_time(gateway.redis, known_as):
                reply = await gateway.bus.exchange(request, known_as)
                if not (reply.refusal or reply.replayed):
                    seconds = self.config.limits.idempotency_seconds
                    await idempotency.note_used(gateway.redis, known_as, seconds)
        self.request.state.replayed = reply.replayed
        result = await self._unwrap(request, reply)
        if isinstance(result, ReplyWithGrants):
            if reply.replayed:
                await apply_aged(gateway, result.grants)
            else:
                await gateway.gate.apply(result.grants)
        return result

    async def _unwrap(self, request: base.Request[R], reply: base.Reply) -> R:
        try:
            return unwrap(request, reply)
        except Refused as refused:
            if self._attempt and refused.code == ErrorCode.AUTHENTICATION_REQUIRED:
                await self._attempt.refund()  # a dead credential gets 401, never 429
            problem = Problem.of(refused.refusal)
            if refused.refusal.sealed_url:
                problem.pay_url = self.unseal(refused.refusal.sealed_url)
            raise problem from None

    def set_action_context(self, context: ActionContext) -> None:
        """For any error of this request that has no context of its own."""
        self.request.state.action_context = context

    def unseal(self, sealed: str) -> str:
        return self.gateway.sealer.open(sealed)


async def _request_context(request: Request, response: Response) -> RequestContext:
    return RequestContext(request, response)  # FastAPI would call a class on a thread


Context = Annotated[RequestContext, Depends(_request_context)]

# These read nothing that RequestContext does not. They put the schemes into the OpenAPI document.
_KEY_SCHEMES = [
    Security(APIKeyHeader(name="X-API-Key", scheme_name="ApiKey", auto_error=False)),
    Security(HTTPBearer(scheme_name="Bearer", auto_error=False)),
]
_SESSION_SCHEME = Security(
    APIKeyCookie(name=cookies.SESSION, scheme_name="Session", auto_error=False)
)


async def _takes_idempotency_key(
    idempotency_key: Annotated[
        str | None,
        Header(
            alias=idempotency.HEADER,
            description="For 24 hours, the same key and request give the first response again. "
            "Use 20 or more random characters.",
        ),
    ] = None,
) -> None:
    """Puts the header into the OpenAPI document."""


KEY = _KEY_SCHEMES
SESSION = [_SESSION_SCHEME]
KEY_OR_SESSION = [*_KEY_SCHEMES, _SESSION_SCHEME]
IDEMPOTENT = [Depends(_takes_idempotency_key)]


async def _caller(ctx: Context) -> Credential:
    ctx.set_action_context(ActionContext(by_session=not ctx.key))
    return await ctx.by_key_or_session()


async def _owner(ctx: Context) -> Credential:
    return await ctx.by_session()


Caller = Annotated[Credential, Depends(_caller)]
SignedIn = Annotated[Credential, Depends(_owner)]
