import re
import stat

import pytest
from typer.testing import CliRunner

from keytoll_chassis.config.loader import load_config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_ops.cli import app


def init(folder):
    return CliRunner().invoke(app, ["init", str(folder)])


def variables(folder):
    return dict(re.findall(r"(?m)^(\w+)=(.*)$", (folder / ".env").read_text()))


def test_the_secrets_are_fresh_private_and_not_printed(tmp_path):
    done = init(tmp_path / "one")
    init(tmp_path / "two")
    written = [item for name in ("one", "two") for item in variables(tmp_path / name).items()]
    values = [value for name, value in written if value and name != "MONGODB_VERSION"]
    assert done.exit_code == 0 and "keytoll dev --config keytoll.toml" in done.output
    assert len(set(values)) == len(values) == 24
    assert all(re.fullmatch("[0-9a-f]{64}", v) and v not in done.output for v in values)
    assert stat.S_IMODE((tmp_path / "one/.env").stat().st_mode) == 0o600
    assert stat.S_IMODE((tmp_path / "one/keytoll.toml").stat().st_mode) == 0o644


def test_every_keytoll_variable_is_a_setting(tmp_path):
    init(tmp_path)
    ours = {n.removeprefix("KEYTOLL_").lower() for n in variables(tmp_path) if "KEYTOLL_" in n}
    assert {"key_pepper", "sealing_secret"} <= ours <= set(Settings.model_fields)


def test_the_plans_load_as_they_are_and_with_a_sandboxs_addresses(tmp_path):
    init(tmp_path)
    assert load_config(tmp_path / "keytoll.toml").checkout_tiers == ["starter", "pro"]
    assert load_config(tmp_path / "keytoll.toml").billing.prorate_quota
    moved = load_config(tmp_path / "keytoll.toml", "http://127.0.0.1:1", "http://127.0.0.1:2")
    assert moved.upstream.url == "http://127.0.0.1:2"


def test_nothing_is_overwritten_and_a_missing_file_is_added(tmp_path):
    (tmp_path / "keytoll.toml").write_text("mine")
    assert "Kept" in init(tmp_path).output
    first = variables(tmp_path)
    init(tmp_path)
    assert (tmp_path / "keytoll.toml").read_text() == "mine"
    assert variables(tmp_path) == first != {}


def test_secrets_are_not_written_through_a_link(tmp_path):
    (tmp_path / ".env").symlink_to(tmp_path / "elsewhere")
    init(tmp_path)
    assert not (tmp_path / "elsewhere").exists()


def test_a_folder_that_cannot_be_made_is_explained(tmp_path):
    (tmp_path / "file").touch()
    error = init(tmp_path / "file" / "folder").exception
    assert isinstance(error, ConfigError) and "Give another folder" in str(error)


@pytest.mark.parametrize(("product", "formats"), [("llm", "openai anthropic"), ("mcp", "mcp")])
def test_a_model_or_an_mcp_server_is_sold_prepaid(tmp_path, product, formats):
    assert CliRunner().invoke(app, ["init", str(tmp_path), "--for", product]).exit_code == 0
    config = load_config(tmp_path / "keytoll.toml")
    assert {rule.format for rule in config.routes if rule.format} == set(formats.split())
    assert config.tiers[config.signup.tier].monthly_calls == 0
    assert config.packs and config.signup.credits >= max(r.max_cost or 5 for r in config.routes)
