"""The customer: over HTTP to the gateway, and on Stripe's pages."""

import asyncio
import json
import time

from tests.customers import link_in, new_card_number, token_in
from tests.money.actors.person import Actor
from tests.money.model.customer import runs
from tests.money.model.seller import open_invoice
from tests.money.world import Unexpected

CARDS = {"good": "4242424242424242", "declining": "4000000000000341", "holder": "4000002760003184"}


class Customer(Actor):
    async def _ask(self, method, path, body=None, headers=None):
        """The status, with the error's code if it is one, and the body."""
        if headers is None:
            headers = {"X-API-Key": self.person.key}
        url = self.world.info["gateway"] + path
        text = None
        if method != "GET":
            text, headers = json.dumps(body), headers | {"Content-Type": "application/json"}
        async with self.world.http.request(method, url, data=text, headers=headers) as answer:
            self._cookies = answer.cookies
            body = await answer.json()
        if answer.status < 400:
            return str(answer.status), body
        return f"{answer.status} {body['error']}", body

    async def _get(self, *request, **options):
        status, body = await self._ask(*request, **options)
        if not status.startswith("2"):
            raise Unexpected(f"{status} from {request[1]}")
        return body

    async def _submit(self, url, **form):
        async with self.world.http.post(url, data=form, allow_redirects=False) as answer:
            await answer.read()
            return str(answer.status)

    async def _mails(self, text):
        url, query = f"{self.world.info['mail']}/messages", {"to": self.person.email}
        async with self.world.http.get(url, params=query) as answer:
            return [mail for mail in await answer.json() if text in mail["text"]]

    async def _session(self):
        """Signs in, and returns the headers that the dashboard would send."""
        headers, email = {"Origin": self.world.info["gateway"]}, self.person.email
        earlier, give_up = len(await self._mails("token=")), time.monotonic() + 120
        await self._get("POST", "/auth/magic-link", {"email": email}, headers=headers)
        while not (mails := (await self._mails("token="))[earlier:]):
            if time.monotonic() > give_up:
                raise Unexpected("no sign-in mail")
            await asyncio.sleep(0.2)
        body = {"token": token_in(mails[0]), "email": email}
        await self._get("POST", "/auth/session", body, headers=headers)
        return headers | {"Cookie": "; ".join(f"{c.key}={c.value}" for c in self._cookies.values())}

    async def make_first_key(self):
        made = await self._get("POST", "/v1/account/api-keys", {}, headers=await self._session())
        self.person.key = made["api_key"]

    async def signup(self):
        card = {"number": new_card_number(), "exp_month": 12, "exp_year": 2099, "cvc": "123"}
        method = await self.world.stripe("POST", "payment_methods", type="card", card=card)
        body = {"email": self.person.email, "payment_method_id": method["id"]}
        status, made = await self._ask("POST", "/v1/account/signup", body, headers={})
        self.person.key = made.get("api_key")
        return status

    async def checkout(self, tier):
        return await self._check_out(tier, card=CARDS["good"])

    async def checkout_by_debit(self, tier):
        return await self._check_out(tier, method="delayed")

    async def _check_out(self, tier, **form):
        body = {"email": self.person.email, "tier": tier}
        if self.person.key is None:
            await self._get("POST", "/auth/checkout", body, headers={})
            url = link_in((await self._mails("/checkout/cs_"))[-1])
        else:
            status, opened = await self._ask("POST", "/auth/checkout", body)
            if status != "200":
                return status
            if opened["flow"] == "active":
                return "200 active"
            url = opened["checkout_url"]
        return await self._submit(url, **form)

    async def calls(self, count):
        return runs([await self._call() for _ in range(int(count))])

    async def _call(self):
        status, echo = await self._ask("GET", "/v1/echo")
        if status != "200":
            return status
        headers = {name.lower(): value for name, value in echo["headers"].items()}
        return f"200 {headers['x-keytoll-tier']}"

    async def job(self, stated, name=""):
        url, headers = f"{self.world.info['gateway']}/v1/jobs", {"X-API-Key": self.person.key}
        query = {"state": stated, "name": name}
        async with self.world.http.post(url, params=query, headers=headers) as answer:
            body = await answer.json()
        if answer.status == 200:
            return f"200 budget {body['budget']} cost {answer.headers.get('X-Keytoll-Cost')}"
        return f"{answer.status} {body.get('error', '')}".strip()

    async def two_jobs(self, stated):
        with self.world.api.slow_job() as slow:
            first = asyncio.create_task(self.job(stated, slow.name))
            await asyncio.wait([first, slow.begun], return_when=asyncio.FIRST_COMPLETED)
            second = await self.job(stated)
        return f"{second}; {await first}"

    async def spend_cap(self, cents):
        amount = None
        if cents != "none":
            amount = f"{int(cents) / 100:.2f}"
        return (await self._ask("PUT", "/v1/account/spend-cap", {"amount": amount}))[0]

    async def tier(self, wanted):
        asked = {"tier": wanted, "confirm": True}  # even if its credits become unusable
        status, body = await self._ask("POST", "/v1/account/tier", asked)
        if status != "200":
            return status
        return f"200 {body['status']}"

    async def _in_portal(self, **form):
        headers = None
        if self.account.suspended:
            headers = await self._session()
        portal = await self._get("POST", "/v1/account/portal", {}, headers=headers)
        return await self._submit(portal["url"], **form)

    async def portal_switch(self, wanted):
        return await self._in_portal(action="switch", price=self.world.prices[wanted])

    async def portal_cancel(self):
        return await self._in_portal(action="cancel")

    async def portal_resume(self):
        return await self._in_portal(action="resume")

    async def portal_card(self, card):
        if card == "bank":
            return await self._in_portal(action="card", method="delayed")
        return await self._in_portal(action="card", card=CARDS[card])

    async def portal_pay(self):
        return await self._in_portal(action="pay")

    async def pay_invoice(self, which):
        invoice = await self.world.stripe("GET", f"invoices/{open_invoice(self.account, which).id}")
        return await self._submit(invoice["hosted_invoice_url"], card=CARDS["good"])
