"""Three RabbitMQ nodes, whose clients need TLS and a password."""

import json
import secrets
import subprocess
from collections import Counter
from dataclasses import replace
from functools import partial

from keytoll_sandbox.ports import HOST, is_listening
from keytoll_sandbox.servers import find_binary, rabbitmq
from tests.chaos.clusters.group import Group

CONFIG = """\
listeners.tcp = none
listeners.ssl.1 = {host}:{port}
ssl_options.cacertfile = {certificates.authority}
ssl_options.certfile = {certificates.server}
ssl_options.keyfile = {certificates.server}
ssl_options.verify = verify_none
default_user = keytoll
default_pass = {password}
net_ticktime = 15
cluster_partition_handling = pause_minority
cluster_formation.peer_discovery_backend = classic_config
cluster_formation.classic_config.nodes.1 = rabbitmq-1@localhost
cluster_formation.classic_config.nodes.2 = rabbitmq-2@localhost
cluster_formation.classic_config.nodes.3 = rabbitmq-3@localhost
"""


def plan(directory, ports, certificates):
    home = directory / "rabbitmq"
    home.mkdir()
    # Or the nodes would race to write their own.
    (home / ".erlang.cookie").write_text(secrets.token_hex(16))
    (home / ".erlang.cookie").chmod(0o400)
    epmd, single = rabbitmq.programs(find_binary(rabbitmq.SERVER).path, home, ports)
    password = f"p{secrets.token_hex(16)}"
    members = {f"rabbitmq-{n}": ports.any(f"rabbitmq-{n}") for n in (1, 2, 3)}
    programs = [epmd]
    for name, port in members.items():
        config = home / f"{name}.conf"
        config.write_text(
            CONFIG.format(host=HOST, port=port, certificates=certificates, password=password)
        )
        env = single.env | {
            "RABBITMQ_NODENAME": f"{name}@localhost",
            "RABBITMQ_DIST_PORT": str(ports.any(f"{name}-erlang")),
            "RABBITMQ_CONFIG_FILE": str(config),
        }
        programs.append(replace(single, name=name, env=env, is_ready=partial(is_listening, port)))

    def control(*arguments):
        """What `rabbitmqctl` prints on the first node that answers, or None."""
        command = [single.command[0].with_name("rabbitmqctl"), "--formatter=json", "--timeout=10"]
        port = str(ports.any("rabbitmqctl"))
        env = single.env | {
            "LC_ALL": "C.UTF-8",
            "RABBITMQ_CTL_ERL_ARGS": " ".join(rabbitmq.ERLANG_FLAGS),
            "RABBITMQ_CTL_DIST_PORT_MIN": port,
            "RABBITMQ_CTL_DIST_PORT_MAX": port,
        }
        for name in (name for name, port in members.items() if is_listening(port)):
            asked = [*command, f"--node={name}@localhost", *arguments]
            done = subprocess.run(asked, env=env, capture_output=True, timeout=60)
            if done.returncode == 0:
                return json.loads(done.stdout)
        return None

    def leader():
        """The node that leads the most queues."""
        queues = control("list_queues", "name", "type", "leader", "members") or []
        queues = [queue for queue in queues if queue["type"] == "quorum"]
        for queue in queues:
            assert len(queue["members"]) == 3, f"{queue['name']} is not on every node"
        leaders = Counter(queue["leader"].partition("@")[0] for queue in queues)
        return max(leaders, key=leaders.get, default=None)

    def is_whole():
        # A quorum queue that is declared any sooner has fewer members, and keeps it so.
        if not all(map(is_listening, members.values())):
            return False
        return len((control("cluster_status") or {}).get("running_nodes", ())) == 3

    url = ",".join(
        f"amqps://keytoll:{password}@{HOST}:{port}/?cafile={certificates.authority}"
        for port in members.values()
    )
    return Group(url, programs, leader, is_whole)
