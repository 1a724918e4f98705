"""MongoDB takes a misspelt field without a word, and mypy cannot see into a query. This can."""

import ast
import importlib
import inspect
import types
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from keytoll_chassis.storage.mongo import Record

SERVICES = Path(__file__).parents[2] / "services"
FILES = [
    path
    for service in ("accounts", "billing", "notifier")
    for path in sorted((SERVICES / service / f"keytoll_{service}").rglob("*.py"))
]
# It is only ever written, to make transactions conflict.
NOT_ON_A_MODEL = {("Account", "turn")}
ANY = "*"  # stands for a part of a path that is known only at run time


def module_of(path):
    return ".".join(path.relative_to(SERVICES).with_suffix("").parts[1:])


RECORDS = [module_of(path) for path in FILES if path.name == "records.py"]


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def is_call_of(node, method):
    return isinstance(node, ast.Call) and getattr(node.func, "attr", None) == method


def is_raw(node):
    if isinstance(node, ast.ImportFrom):
        names = {alias.name for alias in node.names}
        from_storage = node.module == "keytoll_chassis.storage.mongo"
        return node.module == "pymongo" or (from_storage and "Collection" in names)
    if isinstance(node, ast.Dict):
        return any(is_text(key) and key.value.startswith(("$", "_id")) for key in node.keys)
    if isinstance(node, ast.Attribute) and node.attr == "_records":
        return getattr(node.value, "id", None) != "self"
    return is_call_of(node, "collection")


def spell(node, variables):
    if is_text(node):
        return node.value
    if isinstance(node, ast.JoinedStr):
        return "".join(spell(part, variables) for part in node.values)
    if isinstance(node, ast.FormattedValue):
        return spell(node.value, variables)
    if isinstance(node, ast.Name) and node.id in variables:
        return spell(variables[node.id], variables)
    return ANY


def paths_in(node, variables, keys_are_fields=True):
    """Keys of dictionaries, sort orders, and an aggregation's `$field` references."""
    if isinstance(node, ast.Dict):
        for key, value in zip(node.keys, node.values, strict=True):
            name = spell(key, variables)
            if key and keys_are_fields and not name.startswith("$"):
                yield name
            # The keys inside a $group name its results.
            yield from paths_in(value, variables, keys_are_fields and name != "$group")
        return
    if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store):
        yield spell(node.slice, variables)
    elif isinstance(node, ast.Tuple) and len(node.elts) == 2 and is_text(node.elts[0]):
        yield node.elts[0].value
    elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "dict":
        yield from (keyword.arg for keyword in node.keywords)
    elif is_text(node) and node.value[:1] == "$" and node.value[1:2].isalpha():
        yield node.value[1:]
    for child in ast.iter_child_nodes(node):
        yield from paths_in(child, variables, keys_are_fields)


def assignments(nodes):
    return {
        node.targets[0].id: node.value
        for node in nodes
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)
    }


def queried_paths(source):
    """Pairs of a model's name and a path, from each repository and the helpers that it uses."""
    body = ast.parse(source).body
    helpers = assignments(body) | {n.name: n for n in body if isinstance(n, ast.FunctionDef)}
    for repository in body:
        opened = [node for node in ast.walk(repository) if is_call_of(node, "collection")]
        if not opened:
            continue
        assert len(opened) == 1, f"{repository.name} must have one collection."
        parts = list(repository.body)
        for part in parts:  # it grows as helpers are found
            for node in ast.walk(part):
                helper = helpers.get(node.id) if isinstance(node, ast.Name) else None
                if helper and helper not in parts:
                    parts.append(helper)
            for path in paths_in(part, assignments(ast.walk(part))):
                yield opened[0].args[0].id, path


def has_path(kind, names):
    if not names:
        return True
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union, list):
        return any(has_path(each, names) for each in arguments)
    if origin is dict:
        return has_path(arguments[1], names[1:])
    if inspect.isclass(kind) and issubclass(kind, BaseModel) and names[0] in kind.model_fields:
        return has_path(kind.model_fields[names[0]].annotation, names[1:])
    return False


def is_stored(model, path):
    if path == "_id" or (model.__name__, path) in NOT_ON_A_MODEL:
        return True
    return path != "id" and has_path(model, path.split("."))


def unknown_paths(module, source):
    pairs = queried_paths(source)
    return {path for model, path in pairs if not is_stored(getattr(module, model), path)}


def test_raw_queries_stand_only_in_records_modules():
    raw = [
        f"{module_of(path)}, line {node.lineno}"
        for path in FILES
        if path.name != "records.py"
        for node in ast.walk(ast.parse(path.read_text()))
        if is_raw(node)
    ]
    assert raw == []


@pytest.mark.parametrize("name", RECORDS)
def test_queries_and_indexes_use_only_their_models_fields(name):
    module = importlib.import_module(name)
    source = inspect.getsource(module)
    assert unknown_paths(module, source) == set()

    models = [kind for kind in Record.__subclasses__() if kind.__module__ == name]
    assert {model for model, _ in queried_paths(source)} >= {model.__name__ for model in models}
    for model in models:
        for index in model.INDEXES:
            paths = [*index.document["key"], *index.document.get("partialFilterExpression", {})]
            assert [path for path in paths if not is_stored(model, path)] == []


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("keytoll_accounts.keys.records", '{"account_id":', '{"acount_id":'),
        ("keytoll_accounts.keys.records", 'query["ends_at"]', 'query["end_at"]'),
        ("keytoll_accounts.keys.records", '("ends_at", -1)', '("end_at", -1)'),
        ("keytoll_accounts.keys.records", '"$sealed"', '"$seal"'),
        ("keytoll_accounts.accounts.records", '"subscription.tier":', '"subscription.teir":'),
        ("keytoll_accounts.usage.records", "}.counted", "}.count"),
        ("keytoll_billing.customers.records", '{"unconfirmed": False}', '{"unconfimed": False}'),
        ("keytoll_notifier.delivery.records", 'f"times.', 'f"time.'),
    ],
)
def test_a_misspelt_field_is_found(name, right, wrong):
    module = importlib.import_module(name)
    assert unknown_paths(module, inspect.getsource(module).replace(right, wrong))
