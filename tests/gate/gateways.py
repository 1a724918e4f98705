"""Gateways with settings of their own, and what the tests read from any gateway."""

import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.stack import config_text


def config_with(upstream="", gate=""):
    text = config_text().replace("[upstream]", f"[upstream]\n{upstream}")
    return f"{text}\n[gate]\n{gate}\n"


def metric(stack, url, name, **labels):
    families = text_string_to_metric_families(stack.http.get(f"{url}/metrics").text)
    return sum(
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    )


def used(customer):
    return customer.api.get("/v1/account/usage").json()["requests_used"]


def durable(customer):
    """The calls that accounts has on record."""
    months = customer.stack.mongo.keytoll_accounts.usage.find({"_id": {"$regex": customer.id}})
    return sum(t["counted"] - t["returned"] for m in months for t in m["tallies"].values())


def statuses(client, times, path="/gate/check"):
    return [client.get(path).status_code for _ in range(times)]


def worker_of(replica):
    """Of a gateway that has one."""
    children = psutil.Process(replica.process.pid).children()
    (worker,) = (child for child in children if "spawn_main" in str(child.cmdline()))
    return worker
