import re
import secrets
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psutil
import pytest
import yaml
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from prometheus_client.parser import text_string_to_metric_families

from tests.customers import made_by_operator, new_email, request_token
from tests.programs import program
from tests.stack import SERVICES
from tests.waiting import wait_for

ROOT = Path(__file__).parents[2]
PROMETHEUS = ROOT / "deploy/prometheus"
GROUPS = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
ALERTS = {rule["alert"]: rule["expr"] for group in GROUPS for rule in group["rules"]}


@pytest.fixture
def collector():
    bodies = []

    class Intake(BaseHTTPRequestHandler):
        def do_POST(self):
            assert self.path == "/v1/traces"
            bodies.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Intake) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", bodies
        server.shutdown()


def spans_in(bodies):
    return [
        (next(a.value.string_value for a in sent.resource.attributes if a.key == "service.name"), s)
        for body in bodies
        for sent in ExportTraceServiceRequest.FromString(body).resource_spans
        for scope in sent.scope_spans
        for s in scope.spans
    ]


def test_one_trace_follows_a_sign_in_to_its_mail(stack, collector):
    endpoint, bodies = collector
    customers, tokens, traces = [made_by_operator(stack) for _ in range(6)], [], set()
    with ExitStack() as replicas:

        def start(service):
            return replicas.enter_context(
                stack.replica(service, OTEL_EXPORTER_OTLP_ENDPOINT=endpoint)
            )

        with ThreadPoolExecutor() as pool:
            gateway, *_ = pool.map(start, ["gateway", "accounts", "notifier"])
        for number, customer in enumerate(customers):
            traces.add(trace := secrets.token_hex(16))
            parent = {"traceparent": f"00-{trace}-{secrets.token_hex(8)}-01"}
            client = stack.client(customer.key, gateway, headers=parent)
            tokens.append(request_token(stack, customer.email, client))
            if number % 3 == 2:
                # These replicas take turns with the sandbox's own, which export nothing. A request
                # that makes no mail shifts the turns, so that one sign-in meets both replicas.
                client.post("/auth/magic-link", json={"email": new_email()})
        client.get("/auth/me", params={"token": tokens[0]})
        assert stack.client(customer.key, gateway).get("/v1/things").status_code == 200
    # Stopping sends what is left.
    spans = spans_in(bodies)
    by_id = {span.span_id: (service, span) for service, span in spans}

    def ancestry(span_id):
        if span_id not in by_id:
            return []
        service, span = by_id[span_id]
        return [*ancestry(span.parent_span_id), (service, span.name.removesuffix(".v1"))]

    assert [
        ("keytoll-gateway", "POST /auth/magic-link"),
        ("keytoll-accounts", "accounts.request_sign_in"),
        ("keytoll-notifier", "notifier.send_link"),
    ] in map(ancestry, by_id)
    # So neither the paid call nor a probe has a span.
    assert {span.trace_id.hex() for _, span in spans} == traces
    for private in [*tokens, *(text for one in customers for text in (one.key, one.email))]:
        assert private.encode() not in b"".join(bodies)


def test_the_sdk_is_not_imported_without_a_collector():
    code = (
        "import sys; from keytoll_chassis.telemetry import tracing\n"
        "with tracing.exporting('gateway'): print(*sys.modules)"
    )
    env = {"OTEL_EXPORTER_OTLP_ENDPOINT": ""}  # as Compose passes one that is not set
    loaded = subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split()
    assert "opentelemetry.trace" in loaded and "opentelemetry.sdk" not in loaded


def families(stack, service):
    answer = stack.http.get(f"{stack.info['internal'][service]}/metrics")
    assert answer.status_code == 200
    return list(text_string_to_metric_families(answer.text))


def test_the_gateways_counts_are_the_sum_of_its_workers(stack):
    def preflights():
        samples = [sample for family in families(stack, "gateway") for sample in family.samples]
        ours = {"route": "other", "status": "204"}
        return sum(sample.value for sample in samples if sample.labels == ours)

    def deletions():
        samples = [sample for family in families(stack, "gateway") for sample in family.samples]
        return sum(sample.value for sample in samples if sample.labels == {"status": "204"})

    key = made_by_operator(stack, "pro").key
    assert stack.client(key).get("/v1/things").status_code == 200
    children = psutil.Process(stack.info["pids"]["gateway"]).children()
    workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
    assert len(workers) == 2
    before = preflights(), deletions()
    for calls, paused in zip((3, 4), workers, strict=True):
        paused.suspend()  # so that the other one takes the connection
        try:
            with stack.client(key) as client:
                for _ in range(calls):
                    client.options("/auth/me", headers={"Access-Control-Request-Method": "GET"})
                    brand = client.post("/v1/brands", json={"name": "Acme"}).json()
                    assert client.delete(f"/v1/brands/{brand['id']}").status_code == 204
        finally:
            paused.resume()
    wait_for(lambda: (preflights(), deletions()) == (before[0] + 7, before[1] + 7), 10)


def test_every_service_serves_metrics_and_alerts_name_only_those(stack):
    assert made_by_operator(stack).api.get("/v1/things").status_code == 200
    endings = {"counter": ["_total"], "histogram": ["_bucket", "_sum", "_count"]}
    named = set(re.findall(r"keytoll_\w+", " ".join(ALERTS.values())))

    def all_are_served():
        served = set()
        for service in (*SERVICES, "console"):
            ours = [each for each in families(stack, service) if each.name.startswith("keytoll_")]
            assert ours, service
            served |= {each.name + end for each in ours for end in endings.get(each.type, [""])}
        assert named - served == set()
        return named

    wait_for(all_are_served, 10)
    assert "keytoll_" not in stack.client().get("/metrics").text


def test_each_alert_has_a_unit_test_and_a_place_in_the_runbook():
    tested = set(re.findall(r"alertname: (\w+)", (PROMETHEUS / "alerts.test.yml").read_text()))
    explained = set(re.findall(r"`(Keytoll[A-Z]\w+)`", (ROOT / "docs/operations.md").read_text()))
    assert tested == explained == set(ALERTS)


@pytest.mark.parametrize("command", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_passes(command):
    done = subprocess.run(
        [program("promtool"), *command.split()], cwd=PROMETHEUS, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
