"""A record writes back what a newer release stored in it."""

from pydantic import BaseModel

from keytoll_chassis.storage.mongo import Record
from keytoll_contracts.access import Limits


class Step(BaseModel):
    name: str


class Sample(Record):
    COLLECTION = "samples"

    count: int = 0
    limits: Limits | None = None
    by_name: dict[str, Step] = {}
    steps: list[Step] = []
    free: dict[str, int] = {}


def stored():
    return {
        "_id": "a",
        "count": 1,
        "newer": {"deep": [1]},
        "limits": Limits(rpm=5).model_dump() | {"weekly_calls": 7},
        "by_name": {"x": {"name": "x", "newer": 1}, "y": {"name": "y", "newer": 2}},
        "steps": [{"name": "p", "newer": 3}, {"name": "p", "newer": 4}, {"name": "q", "newer": 5}],
        "free": {"one": 1},
    }


def test_unknown_fields_are_written_back_at_every_depth():
    assert Sample.from_document(stored()).to_document() == stored()


def test_they_outlast_changes_and_copies():
    record = Sample.from_document(stored()).model_copy(update={"count": 2})
    record.limits = record.limits.model_copy(update={"rpm": 6})
    record.steps = [record.steps[2], Step(name="r")]
    assert record.to_document() == stored() | {
        "count": 2,
        "limits": stored()["limits"] | {"rpm": 6},
        "steps": [{"name": "q", "newer": 5}, {"name": "r"}],
    }


def test_what_was_removed_stays_removed():
    record = Sample.from_document(stored())
    record.limits = None
    del record.by_name["x"], record.free["one"]
    written = record.to_document()
    assert (written["limits"], list(written["by_name"]), written["free"]) == (None, ["y"], {})


def test_they_are_in_no_dump_and_no_comparison():
    record = Sample.from_document(stored())
    assert "newer" not in record.model_dump_json() + repr(record)
    assert "weekly_calls" not in record.limits.model_dump()
    assert record == Sample(**record.model_dump())
    assert record != record.model_copy(update={"count": 2})
