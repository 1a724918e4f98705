import pytest

from keytoll_gateway.gate.metering.stated_cost import read_stated_cost


@pytest.mark.parametrize(
    ("values", "stated"),
    [
        ([], None),
        (["0"], (0, None)),
        ([" 75 "], (75, None)),
        (["0" * 50 + "7"], (7, None)),
        (["7", "7"], (7, None)),
        (["76"], (75, "above_max_cost")),
        (["9" * 5000], (75, "above_max_cost")),
        (["7", "8"], (2, "nonsense")),
        *(([text], (2, "nonsense")) for text in ("", "-1", "+1", "1.5", "1e1", "1_0", "٣", "7, 8")),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_stated_cost_is_a_whole_number_up_to_max_cost(values, stated):
    headers = [(b"x-other", b"9"), *((b"x-keytoll-cost", value.encode()) for value in values)]
    assert read_stated_cost(headers, cost=2, max_cost=75) == stated
