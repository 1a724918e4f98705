import asyncio
import json
import os
import secrets
import socket
import subprocess
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.sealing import Peppers
from keytoll_contracts.keys import FindGrants
from keytoll_contracts.rolling import KeyGroup, SecretUse
from keytoll_ops.doctor import providers, secret_rotation, servers
from keytoll_ops.doctor.runner import run_checks
from keytoll_sandbox.ports import is_listening
from keytoll_sandbox.servers import find_binary, mongodb, valkey
from tests.customers import made_by_operator
from tests.notices import mark_all_done
from tests.stack import config_text
from tests.waiting import free_port, wait_for

CHECKS = {"config", "secrets", "mongodb", "redis", "rabbitmq", "rolling"}
CHECKS |= {"stripe", "mail", "turnstile", "upstream", "notices"}
PASSWORD = "hunter2hunter2"


@pytest.fixture
def settings(stack, monkeypatch):
    """The sandbox's settings, and so its stand-ins, with some of them changed."""

    def changed(**changes):
        for name in [name for name in os.environ if name.startswith("KEYTOLL_")]:
            monkeypatch.delenv(name)
        given = {f"KEYTOLL_{name.upper()}": str(value) for name, value in changes.items()}
        for name, value in (stack.info["env"] | given).items():
            monkeypatch.setenv(name, value)
        return Settings()

    return changed


def messages(findings, status="failed"):
    assert all(bool(each.fix) == (each.status != "ok") for each in findings)
    return "\n".join(f"{f.check}: {f.detail} {f.fix}" for f in findings if f.status == status)


def run(check, settings):
    return asyncio.run(check(settings, settings.load_config()))


def test_a_healthy_deployment_passes(stack):
    # Other tests roll secrets on replicas, and leave keys that the sandbox cannot read.
    pepper, sealing = Peppers([stack.env["KEYTOLL_KEY_PEPPER"]]).labels[0], stack.sealer.labels[0]
    keys = stack.mongo.keytoll_accounts.keys
    keys.delete_many({"digests": {"$not": {"$regex": f"^{pepper}"}}})
    keys.delete_many({"sealed": {"$regex": f"^s1.(?!{sealing})"}})
    mark_all_done(stack)
    output = stack.cli("doctor", "--json").stdout
    report = json.loads(output)
    assert report["ok"] and {each["check"] for each in report["findings"]} == CHECKS
    secret = [v for n, v in stack.info["env"].items() if any(w in n for w in ("SECRET", "PEPPER"))]
    assert len(secret) >= 5 and not [value for value in secret if value in output]


def test_with_nothing_answering_it_ends_in_time_and_says_what_to_do(stack):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hung, closed = f"127.0.0.1:{silent.getsockname()[1]}", f"127.0.0.1:{free_port()}"
        started = time.monotonic()
        done = stack.cli(
            *("doctor", "--timeout", "1"),
            code=1,
            KEYTOLL_MONGODB_URL=f"mongodb://user:{PASSWORD}@{hung}/",
            KEYTOLL_RABBITMQ_URL=f"amqp://user:{PASSWORD}@{hung}/",
            KEYTOLL_REDIS_URL=f"redis://:{PASSWORD}@{hung}/0",
            KEYTOLL_STRIPE_API_URL=f"http://{hung}",
            KEYTOLL_SMTP_URL=f"smtp://user:{PASSWORD}@{closed}",
            KEYTOLL_TURNSTILE_URL=f"http://{closed}",
            KEYTOLL_UPSTREAM_URL=f"http://{closed}",
        )
    assert time.monotonic() - started < 18  # Stripe's own patience is 20 s a try
    lines = done.stdout.splitlines()
    failed = {line.split()[1] for line in lines if line.startswith("failed ")}
    assert failed == CHECKS - {"config", "secrets"}
    assert done.stdout.count("Fix: ") >= len(failed)
    assert PASSWORD not in done.stdout and done.stderr == ""


def test_wrong_keys_and_passwords_are_named_but_not_shown(stack, settings):
    mongodb, rabbitmq = (urlsplit(stack.info[name]).port for name in ("mongodb", "rabbitmq"))
    wrong = settings(
        mongodb_url=f"mongodb://user:{PASSWORD}@127.0.0.1:{mongodb}/?directConnection=true",
        rabbitmq_url=f"amqp://guest:{PASSWORD}@127.0.0.1:{rabbitmq}/",
        redis_url=f"127.0.0.1:{PASSWORD}",
        key_pepper=PASSWORD,
        stripe_secret_key=PASSWORD,
        stripe_publishable_key=f"sk_test_{PASSWORD}",
        stripe_webhook_secret=PASSWORD,
        resend_api_key=PASSWORD,
        turnstile_secret_key=PASSWORD,
    )
    findings = asyncio.run(run_checks(wrong, 20))
    for name in wrong.model_fields_set:
        if PASSWORD in str(getattr(wrong, name)):
            assert f"KEYTOLL_{name.upper()}" in messages(findings)
    assert PASSWORD not in repr(findings)


def test_a_broken_file_is_explained_and_the_servers_are_still_checked(settings, tmp_path):
    (tmp_path / "broken.toml").write_text(config_text().replace("daily_calls", "dayly_calls"))
    findings = asyncio.run(run_checks(settings(config=tmp_path / "broken.toml"), 20))
    assert "Did you mean daily_calls?" in messages(findings)
    assert "stripe" in messages(findings, "skipped") and "mongodb" in messages(findings, "ok")


def test_a_stripe_that_is_out_of_step_is_reported_and_left_alone(settings, tmp_path):
    (tmp_path / "new.toml").write_text(config_text().replace('price = "149"', 'price = "150"'))
    moved = settings(config=tmp_path / "new.toml", public_url=f"http://127.0.0.1:{free_port()}")
    report = messages(run(providers.stripe, moved))
    assert "price of pro: 150.00" in report and "Create the webhook endpoint" in report
    assert messages(run(providers.stripe, moved)) == report


def test_a_queue_without_a_consumer_names_its_service(settings, monkeypatch):
    queues = servers.catalogue.queues_of
    monkeypatch.setattr(
        servers.catalogue, "queues_of", lambda s: ["keytoll.none"] if s == "billing" else queues(s)
    )
    (finding,) = asyncio.run(servers.rabbitmq(settings()))
    assert finding.status == "failed" and "keytoll serve billing" in finding.fix


@contextmanager
def running(port, *command):
    server = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    try:
        wait_for(lambda: is_listening(port))
        yield
    finally:
        server.kill()
        server.wait()


def test_a_redis_that_forgets_is_reported(tmp_path):
    port, redis = free_port(), find_binary(valkey.SERVER).path
    options = ["--bind", "127.0.0.1", "--dir", tmp_path, "--maxmemory-policy", "allkeys-lru"]
    with running(port, redis, "--port", port, *options):
        findings = asyncio.run(servers.redis(Settings(redis_url=f"redis://127.0.0.1:{port}")))
    assert "noeviction" in messages(findings) and "appendonly" in messages(findings, "warning")


def test_a_mongodb_without_a_replica_set_is_reported(tmp_path):
    port, mongod = free_port(), find_binary(mongodb.SERVER).path
    options = ["--bind_ip=127.0.0.1", f"--dbpath={tmp_path}", "--nounixsocket"]
    with running(port, mongod, f"--port={port}", *options):
        findings = asyncio.run(servers.mongodb(Settings(mongodb_url=f"mongodb://127.0.0.1:{port}")))
    assert "--replSet" in messages(findings)


def test_a_key_stops_needing_the_old_pepper_once_it_is_used(stack, settings):
    key = made_by_operator(stack).key
    peppers = [secrets.token_hex(32), stack.info["env"]["KEYTOLL_KEY_PEPPER"]]

    def needing_the_old():
        findings = run(secret_rotation.secrets_in_use, settings(key_pepper=",".join(peppers)))
        (count,) = [f.detail for f in findings if "secret 2 of KEYTOLL_KEY_PEPPER" in f.detail]
        return int(count.rstrip(".").rpartition(" ")[2])

    before = needing_the_old()
    stack.ask(FindGrants(keys=[Peppers(peppers).digests(key.encode())]))  # as the gate asks
    assert needing_the_old() == before - 1


def test_a_sealing_secret_that_was_dropped_too_soon_fails(stack, settings):
    made_by_operator(stack, "builder")  # its keys are viewable
    report = messages(
        run(secret_rotation.secrets_in_use, settings(sealing_secret=secrets.token_hex(32)))
    )
    assert "which KEYTOLL_SEALING_SECRET lacks" in report and "Accounts runs with another" in report


def test_each_key_counts_for_the_first_secret_that_serves_it():
    groups = [
        KeyGroup(peppers=["old", "new"], sealing_secret="then", keys=1),
        KeyGroup(peppers=["old", "oldest"], sealing_secret=None, keys=10),
        KeyGroup(peppers=["gone"], sealing_secret="now", keys=100),
    ]
    use = SecretUse(
        peppers=["new", "old", "oldest"], sealing_secrets=["now", "then"], groups=groups
    )
    findings = secret_rotation.findings_of(use, use.peppers, use.sealing_secrets)
    assert [(each.status, each.detail.partition("need ")[2]) for each in findings] == [
        ("failed", "a secret which KEYTOLL_KEY_PEPPER lacks: 100."),
        ("warning", "secret 2 of KEYTOLL_KEY_PEPPER: 10."),
        ("ok", "secret 3 of KEYTOLL_KEY_PEPPER: 0."),
        ("warning", "secret 2 of KEYTOLL_SEALING_SECRET: 1."),
    ]
