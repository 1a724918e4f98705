"""The customer, buying packs."""

from tests.money.actors.customer import CARDS, Customer
from tests.money.model.plans import TOP_UP_BELOW, TOP_UP_LIMIT


class Buyer(Customer):
    async def buy(self, pack):
        status, body = await self._ask("POST", "/v1/account/credits", {"pack": pack})
        if status == "201":
            return f"201 balance {body['balance']}"
        pages = [action["href"] for action in body["actions"] if action["rel"] == "pay"]
        if not pages:
            return status
        if not self.account.packs.waiting_for("bank", "card"):
            self.person.pages[pack] = pages[0]
        return f"{status}, pay"

    async def buy_by_checkout(self, pack):
        return await self._buy_on_page(pack, card=CARDS["good"])

    async def buy_by_debit(self, pack):
        return await self._buy_on_page(pack, method="delayed")

    async def _buy_on_page(self, pack, **form):
        status, body = await self._ask("POST", "/v1/account/credits/checkout", {"pack": pack})
        if status != "200":
            return status
        return await self._submit(body["checkout_url"], **form)

    async def pay_for_pack(self):
        order = self.account.packs.waiting_for("holder", "card")[-1]
        return await self._submit(self.person.pages[order.pack], card=CARDS["good"])

    async def auto_top_up(self, pack):
        body = None
        if pack != "off":
            limit = f"{TOP_UP_LIMIT / 100:.2f}"
            body = {"below": TOP_UP_BELOW, "pack": pack, "monthly_limit": limit}
        return (await self._ask("PUT", "/v1/account/auto-top-up", body))[0]

    async def pack_of_top_up(self):
        settings = (await self._get("GET", "/v1/account/credits"))["auto_top_up"]
        return settings and settings["pack"]
