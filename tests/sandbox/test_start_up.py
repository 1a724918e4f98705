"""What `keytoll dev` settles, or refuses, before it starts anything."""

import socket

import pytest

from keytoll_sandbox import dev, providers
from keytoll_sandbox.ports import HOST
from keytoll_sandbox.state import State, lock_directory


def run(directory, port=0, config=None):
    status = dev.run(port, directory, config, upstream=None, workers=1)
    assert not (directory / "logs").exists()
    return status


def test_a_second_sandbox_leaves_the_first_alone(tmp_path, capsys):
    (tmp_path / "sandbox.json").write_text("{}")

    with lock_directory(tmp_path):
        assert run(tmp_path) == 1

    assert "already running" in capsys.readouterr().err
    assert (tmp_path / "sandbox.json").exists()


def test_a_taken_port_is_refused_and_a_stale_manifest_removed(tmp_path, capsys):
    (tmp_path / "sandbox.json").write_text("{}")

    with socket.create_server((HOST, 0)) as taken:
        assert run(tmp_path, port=taken.getsockname()[1]) == 1

    assert "--port" in capsys.readouterr().err
    assert not (tmp_path / "sandbox.json").exists()


def test_a_mistake_in_the_configuration_stops_it(tmp_path, capsys):
    (tmp_path / "keytoll.toml").write_text("[site")

    assert run(tmp_path, config=tmp_path / "keytoll.toml") == 2
    assert "keytoll.toml" in capsys.readouterr().err


def test_a_live_stripe_key_is_refused_and_not_shown(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("KEYTOLL_STRIPE_SECRET_KEY", "sk_live_hush")

    assert run(tmp_path) == 1
    refusal = capsys.readouterr().err
    assert "live key" in refusal and "hush" not in refusal


@pytest.mark.parametrize(
    ("environ", "replaced"),
    [
        ({}, set()),
        ({"KEYTOLL_STRIPE_SECRET_KEY": "sk_test_mine"}, {"stripe"}),
        ({"KEYTOLL_STRIPE_SECRET_KEY": "sk_test_sandbox"}, set()),
        ({"KEYTOLL_RESEND_API_KEY": "re_mine"}, {"mail"}),
        ({"KEYTOLL_SMTP_URL": "smtp://mail.example"}, {"mail"}),
    ],
)
def test_a_real_provider_replaces_its_stand_in(environ, replaced):
    running = {each.name for each in providers.stand_ins(environ, upstream=None)}

    assert running == {"stripe", "mail", "turnstile", "upstream"} - replaced


def test_secrets_are_kept_for_their_owner_alone(tmp_path):
    state = State.load(tmp_path)
    state.save(tmp_path)

    assert State.load(tmp_path).key_pepper == state.key_pepper
    assert (tmp_path / "state.json").stat().st_mode & 0o777 == 0o600
