"""What a customer can do in the billing portal, as far as its configuration allows."""

from dataclasses import dataclass

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import collection
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import (
    cancellation,
    items,
    periods,
    phases,
    schedules,
    terms,
    updates,
)


@dataclass(frozen=True)
class Portal:
    account: Account
    customer: Json
    configuration: Json

    def feature(self, name: str) -> Json:
        settings: Json = self.configuration["features"][name]
        return settings

    def subscriptions(self) -> list[Json]:
        found = self.account.store.search("subscription", customer=self.customer["id"])
        return [each for each in found if not each["ended_at"] and each["status"] != "incomplete"]

    def offers(self, subscription: Json) -> list[Json]:
        """The prices that this subscription can switch to."""
        feature = self.feature("subscription_update")
        allowed = feature["enabled"] and "price" in feature["default_allowed_updates"]
        if not allowed or len(subscription["_items"]) > 1:
            return []
        if subscription["collection_method"] == "send_invoice":
            return []
        prices = [
            self.account.get("price", price)
            for product in self.configuration["_products"]
            for price in product["prices"]
        ]
        held = subscription["_items"][0]["price"]
        return [price for price in prices if price["active"] and price["id"] != held]

    def act(self, form: dict[str, str]) -> None:
        match form.get("action"):
            case "switch":
                self._switch(self._chosen(form), form.get("price"), form.get("lookup_key"))
            case "cancel":
                self._cancel(self._chosen(form))
            case "resume":
                self._resume(self._chosen(form))
            case "card":
                self._replace_payment_method(form)
            case "pay":
                self._pay()
            case _:
                raise ApiError("The action must be switch, cancel, resume, card or pay.")

    def _chosen(self, form: dict[str, str]) -> Json:
        for subscription in self.subscriptions():
            if form.get("subscription", subscription["id"]) == subscription["id"]:
                schedule = terms.schedule_of(self.account, subscription)
                if schedules.has_next_phase(schedule):
                    raise ApiError("A change is scheduled, so this plan cannot be changed here.")
                if schedule:
                    schedules.release(self.account, schedule, keep_cancel_date=True)
                return subscription
        raise ApiError("You have no current subscription.")

    def _switch(self, subscription: Json, price_id: str | None, lookup_key: str | None) -> None:
        field, wanted = ("id", price_id) if price_id else ("lookup_key", lookup_key or "")
        price = next((each for each in self.offers(subscription) if each[field] == wanted), None)
        if price is None:
            raise ApiError("The portal does not offer a switch to that plan.")
        account, item = self.account, subscription["_items"][0]
        edit = {"id": item["id"], "price": price["id"], "quantity": item["quantity"]}
        new_items = items.edited_items(account, subscription, [edit])
        terms.plan_end(account, subscription, None)
        if self._waits_for_period_end(account.get("price", item["price"]), price):
            self._schedule_switch(subscription, new_items)
            return
        feature = self.feature("subscription_update")
        params = {
            "proration_behavior": feature["proration_behavior"],
            "payment_behavior": "error_if_incomplete",
            "billing_cycle_anchor": {"type": feature["billing_cycle_anchor"]},
            "trial_end": "now" if feature["trial_update_behavior"] == "end_trial" else None,
        }
        updates.update(account, subscription, new_items, params, on_session=True)

    def _schedule_switch(self, subscription: Json, new_items: list[Json]) -> None:
        start, end = terms.period(subscription)
        current = phases.settings_of(subscription) | {"start_date": start, "end_date": end}
        following = phases.settings_of(subscription | {"_items": new_items})
        following.update(end_date=end + 1, trial_end=None)
        schedule = schedules.create_from(self.account, subscription)
        schedules.set_phases(self.account, schedule, [current, following], "none")

    def _waits_for_period_end(self, old: Json, new: Json) -> bool:
        """Stripe documents scheduled downgrades only between prices of one product."""
        listed = self.feature("subscription_update")["schedule_at_period_end"]["conditions"]
        old_length, new_length = (periods.nominal_days(each["recurring"]) for each in (old, new))
        met = {
            "decreasing_item_amount": new["unit_amount"] * old_length
            < old["unit_amount"] * new_length,
            "shortening_interval": new_length < old_length,
        }
        return old["product"] == new["product"] and any(met[each["type"]] for each in listed)

    def _cancel(self, subscription: Json) -> None:
        feature = self._enabled("subscription_cancel")
        if feature["mode"] == "immediately":
            proration = feature["proration_behavior"]
            cancellation.cancel(
                self.account,
                subscription,
                prorate=proration != "none",
                invoice_now=proration != "none",
            )
            return
        classic = subscription["billing_mode"]["type"] == "classic"
        end = terms.period(subscription)[1]
        terms.plan_end(self.account, subscription, end, at_period_end=classic)
        self.account.update(subscription, terms.UPDATED)

    def _resume(self, subscription: Json) -> None:
        self._enabled("subscription_cancel")
        if not subscription["cancel_at"]:
            raise ApiError("This subscription is not set to cancel.")
        terms.plan_end(self.account, subscription, None)
        self.account.update(subscription, terms.UPDATED)

    def _replace_payment_method(self, form: dict[str, str]) -> None:
        self._enabled("payment_method_update")
        method = checkouts.payment_method_from(self.account, form)
        cards.attach(self.account, method, self.customer["id"])
        self.customer["invoice_settings"]["default_payment_method"] = method["id"]
        self.account.update(self.customer, "customer.updated")
        for subscription in self.subscriptions():
            subscription["default_payment_method"] = None
            terms.copy_to_current_phase(self.account, subscription)
            self.account.update(subscription, terms.UPDATED)

    def _pay(self) -> None:
        self._enabled("invoice_history")
        for invoice in self.account.all("invoice", customer=self.customer["id"], status="open"):
            if invoice.get("_processing"):
                continue
            error = collection.collect(self.account, invoice, on_session=True)
            if error:
                raise error.after_work()

    def _enabled(self, name: str) -> Json:
        if not self.feature(name)["enabled"]:
            raise ApiError(f"The portal's configuration has {name} switched off.")
        return self.feature(name)
