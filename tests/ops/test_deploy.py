"""The deployment files, as far as they can be tried without a Docker engine or a cluster."""

import asyncio
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import httpx
import kubernetes_validate
import pytest
import yaml

from keytoll_chassis.config.settings import Settings
from keytoll_ops.doctor import servers
from keytoll_ops.init import init
from keytoll_sandbox.ports import is_listening
from keytoll_sandbox.servers import find_binary, valkey
from tests.stack import KEYTOLL, SERVICES, outside_environment
from tests.waiting import free_port, wait_for

ROOT = Path(__file__).parents[2]
COMPOSE = (ROOT / "docker-compose.yml").read_text()
KUSTOMIZATION = yaml.safe_load((ROOT / "deploy/kubernetes/kustomization.yaml").read_text())
MANIFESTS = [
    manifest
    for name in KUSTOMIZATION["resources"]
    for manifest in yaml.safe_load_all((ROOT / "deploy/kubernetes" / name).read_text())
]
PROGRAMS = (*SERVICES, "console")
HOLDERS = {
    "KEYTOLL_KEY_PEPPER": {"gateway", "accounts"},
    "KEYTOLL_MONGODB_URL": {"accounts", "billing", "notifier", "console"},
    "KEYTOLL_OPERATOR_TOKEN": {"console"},
    "KEYTOLL_REDIS_URL": {"gateway"},
    "KEYTOLL_RESEND_API_KEY": {"notifier"},
    "KEYTOLL_SEALING_SECRET": set(SERVICES),
    "KEYTOLL_SMTP_URL": {"notifier"},
    "KEYTOLL_STRIPE_SECRET_KEY": {"billing"},
    "KEYTOLL_STRIPE_WEBHOOK_SECRET": {"gateway"},
    "KEYTOLL_TURNSTILE_SECRET_KEY": {"billing"},
    "KEYTOLL_UPSTREAM_SECRET": {"gateway"},
}


@dataclass
class Container:
    arguments: list[str]
    variables: set[str]
    probes: list[list[str] | tuple[str, str]]  # a command, or a port and a path


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    """The services of docker-compose.yml, filled in from the .env of `keytoll init`."""
    init(folder := tmp_path_factory.mktemp("init"))
    given = dict(re.findall(r"(?m)^(\w+)=(.+)$", (folder / ".env").read_text()))

    def value(found):
        name, sign, default = found.groups()
        return given[name] if sign == "?" else given.get(name, default)

    return yaml.safe_load(re.sub(r"\$\{(\w+):([-?])([^}]*)\}", value, COMPOSE))["services"]


@pytest.fixture(params=["compose", "kubernetes"])
def containers(request, compose):
    if request.param == "compose":
        return {
            name: Container(
                shlex.split(each["command"]),
                set(each["environment"]),
                [each["healthcheck"]["test"]],
            )
            for name, each in compose.items()
            if name in PROGRAMS
        }
    found = {}
    for deployment in (each for each in MANIFESTS if each["kind"] == "Deployment"):
        (spec,) = deployment["spec"]["template"]["spec"]["containers"]
        ports = {port["name"]: str(port["containerPort"]) for port in spec["ports"]}
        gets = [spec[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]
        probes = [(ports[get["port"]], get["path"]) for get in gets]
        found[spec["name"]] = Container(spec["args"], {v["name"] for v in spec["env"]}, probes)
    return found


def test_the_compose_file_fits_its_schema():
    schema = ["--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"]
    done = subprocess.run([sys.executable, "-m", "check_jsonschema", *schema], capture_output=True)
    assert done.returncode == 0, done.stdout


def test_the_manifests_fit_their_schemas():
    assert {each["kind"] for each in MANIFESTS} == {"Deployment", "PodDisruptionBudget", "Service"}
    for manifest in MANIFESTS:
        kubernetes_validate.validate(manifest, "1.34", strict=True)


def test_only_the_gateway_is_published(compose):
    assert [name for name, service in compose.items() if "ports" in service] == ["gateway"]
    served = [each["metadata"]["name"] for each in MANIFESTS if each["kind"] == "Service"]
    assert served == ["keytoll-gateway"]


def test_a_secret_goes_only_to_those_that_need_it(containers):
    assert {
        secret: {name for name, each in containers.items() if secret in each.variables}
        for secret in HOLDERS
    } == HOLDERS


def test_the_image_has_what_it_builds_from_and_every_file_that_is_mounted_exists(compose):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    copied = re.findall(r"deploy/\w+\.py", (ROOT / "deploy/Dockerfile").read_text())
    let_in = re.findall(r"(?m)^!(.+)$", (ROOT / ".dockerignore").read_text())
    assert {package.partition("/")[0] for package in packages} | set(copied) <= set(let_in)
    mounted = [v.partition(":")[0] for v in compose["mongodb"]["volumes"] if v.startswith("./")]
    assert [path for path in let_in + mounted if not (ROOT / path).exists()] == []
    assert compose["gateway"]["image"] == f"keytoll:{project['project']['version']}"


def start(cleanup, command, **options):
    process = subprocess.Popen(command, **options)
    cleanup.callback(process.wait, 30)
    return process


def passes(stack, probe, ports):
    if isinstance(probe, tuple):
        try:
            return stack.http.get(f"http://127.0.0.1:{ports[probe[0]]}{probe[1]}").is_success
        except httpx.TransportError:
            return False
    _, _, script, port = probe
    command = [sys.executable, script.replace("/opt/keytoll", f"{ROOT}/deploy"), str(ports[port])]
    return is_listening(ports[port]) and not subprocess.run(command, capture_output=True).returncode


def test_the_commands_and_variables_start_services_that_pass_their_checks(
    stack, containers, tmp_path
):
    sandbox = stack.info["env"]
    # These take the place of the mounted file and of the providers' real addresses.
    outside = ("CONFIG", "PUBLIC_URL", "UPSTREAM_URL", "STRIPE_API_URL", "RESEND_API_URL")
    always = {f"KEYTOLL_{name}" for name in (*outside, "TURNSTILE_URL")}
    started = {}
    with ExitStack() as cleanup:
        for name, container in containers.items():
            ports = {a: free_port() for a in container.arguments if re.fullmatch(r"\d{4}", a)}
            swaps = {"0.0.0.0": "127.0.0.1", **ports}
            command = [*KEYTOLL, *(str(swaps.get(word, word)) for word in container.arguments)]
            env = {variable: sandbox.get(variable, "") for variable in container.variables | always}
            log = cleanup.enter_context((tmp_path / name).open("w"))
            process = start(cleanup, command, env=outside_environment() | env, stderr=log)
            started[name] = process, ports
        for process, _ in started.values():
            cleanup.callback(process.terminate)
        for name in PROGRAMS:
            process, ports = started[name]
            for probe in containers[name].probes:
                wait_for(lambda: process.poll() or passes(stack, probe, ports), 160, name)  # noqa: B023
                assert process.poll() is None, (tmp_path / name).read_text()
    assert {name: each.returncode for name, (each, _) in started.items()} == dict.fromkeys(
        PROGRAMS, 0
    )


def test_the_health_check_fails_when_nothing_is_ready():
    command = [sys.executable, ROOT / "deploy/ready.py", str(free_port())]
    assert subprocess.run(command, capture_output=True).returncode == 1


def test_valkey_starts_as_doctor_wants_it_and_asks_for_the_gateways_password(compose, tmp_path):
    port, (program, *options) = free_port(), shlex.split(compose["valkey"]["command"])
    options += ["--bind", "127.0.0.1", "--port", str(port), "--dir", tmp_path]
    url = compose["gateway"]["environment"]["KEYTOLL_REDIS_URL"]

    def statuses(url):
        here = url.replace("valkey:6379", f"127.0.0.1:{port}")
        return [each.status for each in asyncio.run(servers.redis(Settings(redis_url=here)))]

    with ExitStack() as cleanup:
        command = [find_binary(valkey.SERVER).path.with_name(program), *options]
        cleanup.callback(start(cleanup, command, stdout=subprocess.DEVNULL).kill)
        wait_for(lambda: is_listening(port))
        assert statuses(url) == ["ok"]
        with pytest.raises(Exception, match=r"(?i)authenticat"):
            statuses("redis://valkey:6379/0")
