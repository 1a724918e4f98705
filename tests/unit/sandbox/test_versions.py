"""Which version of each server runs: for new data, for kept data, and on each kernel."""

import re
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from keytoll_ops.init import init
from keytoll_sandbox import versions
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.servers import SERVERS, mongodb, rabbitmq, valkey, wanted_version
from keytoll_sandbox.servers.data import Data, record_version
from keytoll_sandbox.versions import MONGODB, RABBITMQ, VALKEY, Version, can_open, for_new_data
from tests.sandbox.kernels import BAD_KERNELS, GOOD_KERNELS

COMPOSE = Path(__file__).parents[3] / "docker-compose.yml"
TURTLE = "WiredTiger.turtle"
FLAGS = "mnesia/keytoll@localhost-feature_flags"
SNAPSHOT = "appendonlydir/appendonly.aof.1.base.rdb"
FLAGS_OF_3_10 = b"""[classic_mirrored_queue_version,implicit_default_bindings,
 maintenance_mode_status,quorum_queue,stream_queue,user_limits,
 virtual_host_metadata]."""


@pytest.fixture(autouse=True)
def kernel(monkeypatch):
    def set_kernel(release):
        monkeypatch.setattr(versions, "linux_kernel", lambda: release)

    set_kernel("6.8.0")
    return set_kernel


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def test_a_new_sandbox_runs_the_versions_of_the_compose_file():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    images = [services[name]["image"] for name in ("rabbitmq", "mongodb", "valkey")]

    assert [re.sub(r"\$\{\w+:-(.*)\}", r"\1", image) for image in images] == [
        f"{server.image.repository}:{wanted_version(server, None).number}" for server in SERVERS
    ]
    assert images[1] == f"mongo:{services['mongodb']['environment']['MONGODB_VERSION']}"


@pytest.mark.parametrize("release", BAD_KERNELS)
def test_new_data_gets_mongodb_7_where_8_exits(release):
    chosen = [str(for_new_data(default, release)) for default in (MONGODB, RABBITMQ, VALKEY)]

    assert chosen == ["MongoDB 7.0", str(RABBITMQ), str(VALKEY)]


@pytest.mark.parametrize("release", [*GOOD_KERNELS, None])
def test_new_data_gets_the_default_on_other_kernels(release):
    assert for_new_data(MONGODB, release) == MONGODB


@pytest.mark.parametrize(("release", "number"), [("7.0.0-30-generic", "7.0"), ("7.0.14", "8.0")])
def test_init_chooses_mongodb_for_compose_by_the_same_rule(tmp_path, kernel, release, number):
    kernel(release)
    init(tmp_path)

    assert f"\nMONGODB_VERSION={number}\n" in (tmp_path / ".env").read_text()


@pytest.mark.parametrize(
    ("server", "file", "content", "expected"),
    [
        # The first three are from a folder that Keytoll 0.1 made on Debian 12.
        (mongodb, TURTLE, b"WiredTiger version\nmajor=10,minor=0,patch=2\n", "MongoDB 6.0"),
        (rabbitmq, FLAGS, FLAGS_OF_3_10, "RabbitMQ 3.10"),
        (valkey, SNAPSHOT, b"VALKEY080\xfa\nvalkey-ver\x059.1.2\xfa\nredis-bits", "Valkey 9.1"),
        (mongodb, TURTLE, b"major=11,minor=2,patch=0", "MongoDB 7.0"),
        (mongodb, TURTLE, b"major=11,minor=3,patch=0", "MongoDB 8.0"),
        (rabbitmq, FLAGS, b"[restart_streams,stream_single_active_consumer].", "RabbitMQ 3.12"),
        (rabbitmq, FLAGS, b"[message_containers,stream_single_active_consumer].", "RabbitMQ 3.13"),
        (rabbitmq, FLAGS, b"[message_containers,'rabbitmq_4.0.0'].", "RabbitMQ 4.2"),
        (rabbitmq, FLAGS, b"['rabbitmq_4.2.0','rabbitmq_4.3.0'].", "RabbitMQ 4.3"),
        (valkey, SNAPSHOT, b"REDIS0010\xfa\tredis-ver\x067.0.15\xfa", "Redis 7.0"),
    ],
)
def test_data_without_a_record_gets_a_version_that_opens_it(
    tmp_path, server, file, content, expected
):
    write(tmp_path / file, content)

    assert (
        str(wanted_version(server.SERVER, Data.read(server.SERVER, tmp_path).version)) == expected
    )


def test_a_recorded_version_is_kept_when_the_kernel_or_the_default_changes(tmp_path):
    record_version(tmp_path, Version.parse("MongoDB 7.0.34"))
    data = Data.read(mongodb.SERVER, tmp_path)

    assert str(wanted_version(mongodb.SERVER, data.version)) == "MongoDB 7.0"


def test_a_containers_data_from_keytoll_0_1_keeps_its_image(tmp_path):
    write(tmp_path / "container" / TURTLE, b"major=12,minor=0")

    assert Data.read(mongodb.SERVER, tmp_path) == Data(tmp_path, Version("MongoDB", (8,)), True)


@pytest.mark.parametrize(("file", "content"), [("VERSION", b"8"), (TURTLE, b"major=12,minor=0")])
def test_an_unknown_version_is_not_guessed(tmp_path, file, content):
    write(tmp_path / file, content)

    with pytest.raises(SandboxError, match=r"VERSION.*as in: MongoDB"):
        Data.read(mongodb.SERVER, tmp_path)


@given(st.sampled_from(SERVERS), st.tuples(st.integers(0, 12), st.integers(0, 14)))
def test_data_is_never_given_to_an_older_server(server, series):
    data = Version(server.default_version.product, series)
    chosen = wanted_version(server, data)

    assert chosen.series >= series and can_open(chosen, data)


@pytest.mark.parametrize(
    ("server", "data", "expected"),
    [
        ("Valkey 9.1", "Valkey 9.0", True),
        ("Valkey 9.0", "Valkey 9.1", False),
        ("Redis 10.0", "Valkey 9.1", False),
        ("MongoDB 8.0", "MongoDB 6.0", False),
        ("RabbitMQ 4.2", "RabbitMQ 3.10", False),
        ("RabbitMQ 3.10.5", "RabbitMQ 3.10.8", True),
    ],
)
def test_which_server_opens_which_data(server, data, expected):
    assert can_open(Version.parse(server), Version.parse(data)) is expected
