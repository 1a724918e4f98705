"""Writing a history down, and shrinking one."""

import pytest

from tests.money import history
from tests.money.model import Difference
from tests.money.player import Failure
from tests.money.regressions import REGRESSIONS
from tests.money.shrink import shrink

LONG = (
    "jan10: signup, calls 2, tier small, coupon; jan22: spend_cap 45, calls 5, quantity 3;"
    " feb02: suspend, resume, refund, calls 9, pause void; mar03: add_item, cancel"
)


@pytest.mark.parametrize("text", [LONG, *REGRESSIONS.values()])
def test_a_history_reads_as_it_was_written(text):
    assert history.write(history.read(text)) == text


@pytest.mark.parametrize("text", ["jan11: signup", "jan10: sign", "jan10: tier", "jan10:"])
def test_a_mistake_in_a_history_is_named(text):
    with pytest.raises(ValueError, match=r"^'\w*' (is not|has the wrong)"):
        history.read(text)


def outcome(moves):
    """Fails if three moves meet, and in another way if it lacks only the second of them."""
    names = {move.name for move in moves}
    if not {"signup", "cancel"} <= names:
        return None
    subject = "status" if "quantity" in names else "tier"
    return Failure(moves, "mar03", "cancel", (Difference(subject, 1, 2),))


async def test_a_failure_shrinks_to_the_moves_that_cause_it_in_few_batches():
    batches = []

    async def run(histories):
        batches.append(histories)
        return [outcome(each) for each in histories]

    (shortest,) = await shrink([outcome(history.read(LONG))], run)
    assert history.write(shortest.history) == "jan10: signup; jan22: quantity 3; mar03: cancel"
    assert len(batches) <= 3
