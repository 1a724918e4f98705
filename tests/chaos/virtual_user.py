"""One customer's scenario: buy, call, rotate, revoke, renew and perhaps leave."""

import asyncio
import secrets
import time
from random import Random

from keytoll_chassis.sealing import Sealer
from tests.chaos.clients import Key, Stuck, poll, require, retry
from tests.chaos.history import Change, Customer
from tests.customers import link_in, new_card_number, token_in

KEYS = "/v1/account/api-keys"
COOKIE = "keytoll_session"


class VirtualUser:
    def __init__(self, seed, number, clients, config):
        self.record = Customer(f"c{number}@example.com")
        self.key = None
        self.ended_keys = []
        self.doing = "arriving"
        # Two, so that a seed gives the same scenario however often its requests are retried.
        self._random, self._routes = Random(f"{seed} {number}"), Random(f"{seed} {number} routes")
        self._clients, self._config = clients, config

    async def run_scenario(self):
        try:
            for step in self._plan():
                self.doing = step.__name__.strip("_")
                await step()
        except Stuck as stuck:
            self.record.stuck = f"in {self.doing}, {stuck}"
        except asyncio.CancelledError:
            self.record.stuck = f"it was still waiting in {self.doing}"
            raise

    def _plan(self):
        random = self._random
        scenario = random.choices(
            ["free", "upgrade", "fixed", "metered", "leave"], [5, 4, 4, 6, 1]
        )[0]
        if scenario == "leave":
            return [self._ask_for_checkout]
        self._wanted = "fixed" if scenario == "fixed" else "metered"
        steps = (
            [self._sign_up] if scenario in ("free", "upgrade") else [self._pay, self._collect_key]
        )
        if scenario == "upgrade":
            steps.append(self._upgrade)
        middle = [self._call, self._call, random.choice([self._rotate, self._make_and_revoke])]
        if scenario in ("upgrade", "metered") and random.random() < 0.5:
            middle.append(self._renew)
        steps += random.sample(middle, len(middle))
        if random.random() < 0.3:
            steps.append(self._cancel)
        return steps

    async def _sign_up(self):
        card = {"number": new_card_number(), "exp_month": 12, "exp_year": 2099, "cvc": 123}
        form = {"type": "card"} | {f"card[{name}]": str(value) for name, value in card.items()}
        method = await self._clients.stripe("POST", "/v1/payment_methods", data=form)
        body = {"email": self.record.email, "payment_method_id": method["id"]}
        self.key = await self._change("signup", "POST", "/v1/account/signup", {}, body)
        self._bought("free")

    async def _ask_for_checkout(self, tier="fixed"):
        body = {"email": self.record.email, "tier": tier}
        return await self._ask_for_link("/auth/checkout", body)

    async def _pay(self):
        checkout = await self._ask_for_checkout(self._wanted)
        # An attempt that was answered 503 may have been mailed too. Only one link can be paid.
        for mail in reversed(await self._clients.mails(self.record.email)):
            form = {"card": "4242424242424242"}
            if (await self._clients.send("POST", link_in(mail), data=form)).status == 303:
                break
        else:
            raise Stuck("no link that was mailed could be paid")
        self._bought(self._wanted)

        async def completed():
            path = f"/auth/checkout/{checkout['session_id']}/status"
            if (status := (await self._ask("GET", path))["status"]) == "expired":
                raise Stuck("the checkout that it paid has expired")
            return status == "completed"

        await poll(completed)

    async def _collect_key(self):
        origin = self._clients.deployment.layout.gateway
        browser = {"Cookie": f"{COOKIE}={await self._sign_in()}", "Origin": origin}
        if self._wanted == "fixed":
            shown = await self._ask("GET", "/auth/me/api-key", headers=browser)
            listed = await self._ask("GET", KEYS, headers=browser)
            self.key = self._keep({**shown, "id": listed["keys"][0]["id"]})
        else:
            self.key = await self._change("create", "POST", KEYS, browser)

    async def _sign_in(self):
        clients, email, tried = self._clients, self.record.email, set()

        async def new_token():
            mails = [mail for mail in await clients.mails(email) if "token=" in mail["text"]]
            return next((t for t in map(token_in, reversed(mails)) if t not in tried), None)

        while True:
            await self._ask_for_link("/auth/magic-link", {"email": email})
            tried.add(token := await poll(new_token))
            body = {"token": token, "email": email}
            # A token is good once, so after an unknown outcome it takes a new one.
            answer = await clients.ask_once(self._routes, "POST", "/auth/session", json=body)
            if not answer.retryable:
                cookie = require(answer, "signing in").cookies[COOKIE].value
                sealer = Sealer([clients.deployment.layout.state.sealing_secret])
                clients.secrets |= {*tried, cookie, sealer.open(cookie, COOKIE).split()[1]}
                return cookie

    async def _upgrade(self):
        body = {"tier": self._wanted}
        await self._change("upgrade", "POST", "/v1/account/tier", self.key.header, body)
        self._bought(self._wanted)

    async def _call(self):
        """Races calls to both gateways, in two bursts more than any quota."""
        await self.call_with(self.key, self._clients.gateways * self._random.randint(3, 4))

    async def call_with(self, key, gateways):
        calls = await asyncio.gather(*(self._clients.call(key, gateway) for gateway in gateways))
        self.record.calls += calls
        return calls

    async def _rotate(self):
        old = self.key
        self.key = await self._change("rotate", "POST", "/auth/rotate-key", old.header, ends=old)

    async def _make_and_revoke(self):
        spare = await self._change("create", "POST", KEYS, self.key.header)
        await self.call_with(spare, self._clients.gateways[:1])
        await self._change("revoke", "DELETE", f"{KEYS}/{spare.id}", self.key.header, ends=spare)

    async def _renew(self):
        await self._end_period()
        self.record.renewals += 1

    async def _cancel(self):
        portal = await self._ask("POST", "/auth/billing-portal", headers=self.key.header)
        left = await self._clients.send("POST", portal["url"], data={"action": "cancel"})
        require(left, "the portal")
        await self._end_period()
        self.record.cancelled = True

    async def _end_period(self):
        stripe = self._clients.stripe
        found = await stripe("GET", "/v1/customers", params={"email": self.record.email})
        for customer in found["data"]:
            listed = await stripe("GET", "/v1/subscriptions", params={"customer": customer["id"]})
            for subscription in listed["data"]:
                path = f"/_sandbox/subscriptions/{subscription['id']}/renew"
                await stripe("POST", path, json={"paid": True, "pause": 2})

    async def _change(self, kind, method, path, credential, body=None, ends=None):
        """Retries under one Idempotency-Key, and sometimes repeats a request that succeeded."""
        headers = {**credential, "Idempotency-Key": secrets.token_hex(16)}
        answers = [await self._ask(method, path, headers=headers, json=body)]
        change = Change(kind, time.monotonic(), ended_key=ends and ends.id)
        self.record.changes.append(change)
        if ends:
            self.ended_keys.append(ends)
            await self.call_with(ends, self._clients.gateways)
        if self._random.random() < 0.25:
            answers.append(await self._ask(method, path, headers=headers, json=body))
        if "api_key" not in answers[0]:
            return None
        change.made = [answer["id"] for answer in answers]
        return self._keep(answers[0])

    def _keep(self, given):
        self.record.keys.append(given["id"])
        self._clients.secrets.add(given["api_key"])
        return Key(given["id"], given["api_key"])

    def _bought(self, name):
        tier, record = self._config.tiers[name], self.record
        record.tier, record.quota = name, tier.monthly_calls
        record.overage_cents = tier.overage and int(tier.overage * 100)

    async def _ask(self, method, path, **options):
        return await self._clients.ask(self._routes, method, path, **options)

    async def _ask_for_link(self, path, body):
        def attempt():
            self.record.links_asked += 1
            return self._clients.ask_once(self._routes, "POST", path, json=body)

        return require(await retry(attempt), path).body
