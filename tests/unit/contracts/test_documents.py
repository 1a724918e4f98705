import json

import pytest
from pydantic import BaseModel, Field, create_model

from keytoll_contracts import catalogue, documents
from keytoll_contracts.base import Command, Event
from keytoll_contracts.compatibility import breaking_changes
from keytoll_contracts.keys import GrantsChanged


def test_no_model_breaks_its_committed_schema():
    assert documents.breaks(documents.committed_schemas(), documents.schemas()) == []


def test_the_committed_documents_are_current():
    fix = "Run python -m keytoll_contracts"
    assert documents.committed_schemas() == documents.schemas(), fix
    assert json.loads(documents.ASYNCAPI.read_text()) == documents.asyncapi(), fix


def test_every_reference_in_the_asyncapi_document_resolves():
    document = documents.asyncapi()
    references = []
    json.loads(json.dumps(document), object_hook=lambda o: references.append(o.get("$ref")))
    assert document["operations"].keys() == catalogue.MESSAGES.keys()
    assert any(references)
    for reference in filter(None, references):
        target = document
        for step in reference.removeprefix("#/").split("/"):
            assert step in target, reference
            target = target[step]


@pytest.mark.parametrize("name", catalogue.MESSAGES)
def test_a_message_is_versioned_described_and_a_command_has_one_handler(name):
    kind = catalogue.MESSAGES[name]
    owner, _, version = name.split(".")
    assert version[0] == "v" and version[1:].isdigit() and kind.__doc__
    handlers = [s for s in catalogue.SUBSCRIPTIONS if kind in catalogue.handled_by(s)]
    assert handlers == [owner] if issubclass(kind, Command) else issubclass(kind, Event)


def test_readers_ignore_unknown_fields():
    assert GrantsChanged.model_validate({"grants": {"more": 1}, "later": True}).grants.keys == []


class Part(BaseModel):
    size: int


class TextPart(BaseModel):
    size: str


FIELDS = {"name": (str, ...), "parts": (list[Part], []), "note": (str | None, None)}


def schema(**changes):
    fields = {name: field for name, field in (FIELDS | changes).items() if field}
    return create_model("Sample", **fields).model_json_schema()


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"name": None}, "$.name: was removed"),
        ({"name": (int, ...)}, "$.name: type was 'string' and is 'integer'"),
        ({"name": (str, "")}, "$.name: changed whether it is required"),
        ({"name": (str, Field(max_length=3))}, "$.name: maxLength was None and is 3"),
        ({"extra": (str, ...)}, "$.extra: changed whether it is required"),
        ({"note": (str | int | None, None)}, "$.note: changed its type"),
        ({"parts": (list[TextPart], [])}, "$.parts[].size: type was 'integer' and is 'string'"),
    ],
)
def test_a_breaking_change_is_found(changes, told):
    assert told in breaking_changes(schema(), schema(**changes))


def test_a_removed_message_is_a_break_and_an_optional_field_is_not():
    assert documents.breaks({"a.b.v1": schema()}, {}) == ["a.b.v1 was removed"]
    wider = schema(extra=(int, 0), name=(str, Field(description="Now described.")))
    assert breaking_changes(schema(), wider) == []
