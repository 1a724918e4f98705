"""The seller refunding packs, and the banks."""

from tests.money import reading
from tests.money.actors.seller import Seller
from tests.money.model.credits import bank
from tests.money.world import Unexpected


class Bank(Seller):
    async def _charge(self, place):
        invoice = list(self.person.paid_packs)[place]
        return (await reading.payment_of(self.world, invoice))["latest_charge"]

    async def _charge_of(self, which):
        return await self._charge(bank.place_of(self.account, which))

    async def refund_pack(self, which):
        return await self._do("POST", "refunds", charge=await self._charge_of(which))

    async def refund_part(self, which):
        return await self._do("POST", "refunds", charge=await self._charge_of(which), amount=70)

    async def refund_fails(self, which):
        refunds = await self.world.listed("refunds", charge=await self._charge_of(which))
        latest = [each for each in refunds if each["status"] == "succeeded"][-1]
        return await self._control(f"refunds/{latest['id']}/fail")

    async def dispute_pack(self, which):
        return await self._control(f"charges/{await self._charge_of(which)}/dispute")

    async def dispute_ends(self, outcome):
        charge = await self._charge(bank.disputed(self.account))
        (dispute,) = await self.world.listed("disputes", charge=charge)
        return await self._control(f"disputes/{dispute['id']}/close", status=outcome)

    async def pack_debit_clears(self):
        return await self._control(f"{await self._oldest_debit()}/settle", paid=True)

    async def pack_debit_bounces(self):
        return await self._control(f"{await self._oldest_debit()}/settle", paid=False)

    async def _oldest_debit(self):
        world, customer = self.world, self.person.stripe_id
        paths = {}
        for session in await world.listed("checkout/sessions", customer=customer):
            paths[session["payment_intent"]] = f"checkout/{session['id']}"
        for invoice in await world.listed("invoices", customer=customer, status="open"):
            if reading.is_pack(invoice):
                payment = await reading.payment_of(world, invoice["id"])
                paths[payment["id"]] = f"invoices/{invoice['id']}"
        # A charge is made when the debit starts, which may be long after its invoice was.
        for charge in await world.listed("charges", customer=customer):
            if charge["status"] == "pending" and charge["payment_intent"] in paths:
                return paths[charge["payment_intent"]]
        raise Unexpected("no debit for a pack")
