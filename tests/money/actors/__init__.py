"""The model's moves, made for real. Each is a method of the same name, and returns the answer."""

from tests.money.actors.bank import Bank
from tests.money.actors.buyer import Buyer
from tests.money.actors.customer import Customer
from tests.money.actors.operator import Operator
from tests.money.actors.seller import Seller

ACTORS = {
    "customer": Customer,
    "buyer": Buyer,
    "seller": Seller,
    "bank": Bank,
    "operator": Operator,
}
