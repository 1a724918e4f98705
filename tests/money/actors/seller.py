"""The seller, through Stripe's API as its dashboard would; and Stripe itself, by the controls."""

from tests.money import reading
from tests.money.actors.person import Actor
from tests.money.model import seller
from tests.money.model.months import months_later
from tests.money.model.moves import DONE
from tests.money.model.plans import DAYS_UNTIL_DUE


class Seller(Actor):
    @property
    def _path(self):
        return f"subscriptions/{self.account.subscription.id}"

    async def _do(self, method, path, **params):
        await self.world.stripe(method, path, **params)
        return DONE

    async def _control(self, path, **body):
        await self.world.control("POST", path, **body)
        return DONE

    async def _items(self):
        """The plan's item, and then the add-on if there is one."""
        items = (await self.world.stripe("GET", self._path))["items"]["data"]
        return sorted(items, key=lambda item: item["price"]["id"] == self.world.prices["add_on"])

    async def _edit(self, item, proration="none"):
        return await self._do("POST", self._path, items=[item], proration_behavior=proration)

    async def set_price(self, price, proration="none"):
        item = (await self._items())[0]
        edit = {"id": item["id"], "price": self.world.prices[price], "quantity": item["quantity"]}
        return await self._edit(edit, proration)

    async def prorate_price(self, price):
        return await self.set_price(price, "create_prorations")

    async def invoice_price(self, price):
        return await self.set_price(price, "always_invoice")

    async def add_item(self):
        return await self._edit({"price": self.world.prices["add_on"]})

    async def remove_item(self):
        return await self._edit({"id": (await self._items())[1]["id"], "deleted": "true"})

    async def quantity(self, count):
        return await self._edit({"id": (await self._items())[0]["id"], "quantity": count})

    async def coupon(self):
        return await self._do("POST", self._path, discounts=[{"coupon": self.world.coupon}])

    async def _without_schedule(self):
        subscription = await self.world.stripe("GET", self._path)
        if schedule := subscription["schedule"]:
            await self._do("POST", f"subscription_schedules/{schedule}/release")
        return subscription

    async def schedule_price(self, price):
        subscription = await self._without_schedule()
        if method := subscription["default_payment_method"]:
            # Not in the phases, which would bring it back after the customer has replaced it.
            default = {"default_payment_method": method}
            await self._do("POST", f"customers/{self.person.stripe_id}", invoice_settings=default)
        made = await self.world.stripe(
            "POST", "subscription_schedules", from_subscription=subscription["id"]
        )
        items = [
            {"price": i["price"]["id"], "quantity": i["quantity"]} for i in await self._items()
        ]
        first = {"items": items, **made["current_phase"]}
        second = {"items": [items[0] | {"price": self.world.prices[price]}, *items[1:]]}
        for phase in (first, second):
            if subscription["discounts"]:
                phase["discounts"] = [{"discount": each} for each in subscription["discounts"]]
            if self.account.subscription.sends_invoices:
                phase["collection_method"] = "send_invoice"
                phase["invoice_settings"] = {"days_until_due": DAYS_UNTIL_DUE}
        path = f"subscription_schedules/{made['id']}"
        return await self._do("POST", path, phases=[first, second], proration_behavior="none")

    async def schedule_end(self):
        held = self.account.subscription
        item = (await self._without_schedule())["items"]["data"][0]
        end = held.period_end.fromtimestamp(item["current_period_end"], held.period_end.tzinfo)
        moment = int(months_later(end, 1, held.renews_on).timestamp())
        return await self._do("POST", self._path, cancel_at=moment, proration_behavior="none")

    async def send_invoices(self):
        terms = {"collection_method": "send_invoice", "days_until_due": DAYS_UNTIL_DUE}
        return await self._do("POST", self._path, **terms)

    async def pause(self, behavior):
        return await self._do("POST", self._path, pause_collection={"behavior": behavior})

    async def unpause(self):
        return await self._do("POST", self._path, pause_collection="")

    async def void(self, which):
        invoice = seller.open_invoice(self.account, which)
        return await self._do("POST", f"invoices/{invoice.id}/void")

    async def write_off(self, which):
        invoice = seller.open_invoice(self.account, which)
        return await self._do("POST", f"invoices/{invoice.id}/mark_uncollectible")

    async def delete_item(self):
        books = self.account.books
        drafts = [i.id for i in books.invoices if i.status == "draft" and books.stands(i)]
        for item in await self.world.listed("invoiceitems", customer=self.person.stripe_id):
            if reading.is_overage(item) and item["invoice"] in (None, *drafts):
                await self._do("DELETE", f"invoiceitems/{item['id']}")
        return DONE

    async def _last_charge(self):
        payment = await reading.payment_of(self.world, seller.last_payment(self.account).id)
        return payment["latest_charge"]

    async def refund(self):
        return await self._do("POST", "refunds", charge=await self._last_charge())

    async def dispute(self):
        return await self._control(f"charges/{await self._last_charge()}/dispute")

    async def cancel(self):
        return await self._do("DELETE", self._path)

    async def delete_customer(self):
        return await self._do("DELETE", f"customers/{self.person.stripe_id}")

    async def give_up(self, outcome):
        return await self._control(f"{self._path}/give-up", status=outcome)

    async def debit_clears(self):
        return await self._settle(paid=True)

    async def debit_bounces(self):
        return await self._settle(paid=False)

    async def _settle(self, paid):
        invoice = seller.debit(self.account)
        return await self._control(f"invoices/{invoice.id}/settle", paid=paid)
