import subprocess
from decimal import Decimal
from pathlib import Path
from typing import get_args, get_origin

import pytest

from keytoll_chassis.config.loader import Config, load_config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from tests.stack import KEYTOLL, outside_environment

GOOD = """\
[site]
name = "Zoë's API"
public_url = "https://API.example.com/"

[tiers.starter]
price = "49"
monthly_calls = 25000
overage = 0.04
"""


def load(tmp_path, content, **addresses):
    path = tmp_path / "keytoll.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, **addresses)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_it_loads_as_editors_save_it(tmp_path, encoding, newline):
    assert load(tmp_path, GOOD.replace("\n", newline).encode(encoding)) == load(tmp_path, GOOD)


@pytest.mark.parametrize(
    "name",
    [
        "Ключи".encode("cp1251"),
        "接口".encode("gbk"),
        "キー".encode("cp932"),
        "ë".encode() + b" \xff",
    ],
)
def test_an_encoding_that_would_be_a_guess_is_refused(tmp_path, name):
    with pytest.raises(ConfigError, match="line 2 is in an unknown encoding"):
        load(tmp_path, GOOD.encode().replace("Zoë".encode(), name))


def test_prices_are_exact_and_names_have_one_case(tmp_path):
    config = load(tmp_path, GOOD.replace("tiers.starter", "tiers.Starter"))
    assert config.tiers["starter"].overage == Decimal("0.04")
    assert config.tiers["starter"].limits.overage_micros == 40_000
    assert config.site.dashboard == "https://api.example.com/dashboard"


def test_a_dashboard_may_have_its_own_host(tmp_path):
    site = load(tmp_path, GOOD, dashboard_url="https://app.example.com").site
    assert site.dashboard_origin == site.dashboard == "https://app.example.com"
    assert site.page("/keys") == "https://app.example.com/dashboard/keys"


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("monthly_calls", "montly_calls", "montly_calls is not a setting. Did you mean monthly_"),
        ("[site]", "[Site]", "Site is not a setting. Did you mean site?"),
        ('price = "49"', "", "tiers.starter.price is missing"),
        ('"49"', '"$49"', "tiers.starter.price: must be a valid decimal (found '$49')"),
        ('"49"', '"49.999"', "tiers.starter.price: Decimal input should have no more than 2"),
        ('"49"', "\u201c49\u201d", "curly quotes"),
        ("25000", "-1", "tiers.starter.monthly_calls: must be greater than or equal to 0"),
        ("25000", "25,000", "That line is: monthly_calls = 25,000"),
        ("monthly_calls = 25000", "", "overage is the price of calls past monthly_calls"),
        ("https://API", "API", "site.public_url: write a whole address"),
        ("overage = 0.04", 'key_style = "x"', "tiers.starter.key_style: add [key_styles.x]"),
        ("overage = 0.04", '[signup]\ntier = "free"', "signup.tier: use one of: starter"),
        ("overage = 0.04", '[[routes]]\nmatch = "v1"', "routes[1]: match is a path"),
        ("overage = 0.04", '[tiers.STARTER]\nprice = "1"', "differ only in letter case"),
        ("overage = 0.04", '[key_styles.a]\nprefix = ""\nlength = 8', "at least 22"),
    ],
)
def test_a_mistake_names_the_setting_and_the_fix(tmp_path, old, new, told):
    with pytest.raises(ConfigError) as mistake:
        load(tmp_path, GOOD.replace(old, new))
    assert told in str(mistake.value)


def test_secrets_have_no_default_and_are_never_shown():
    with pytest.raises(ConfigError, match="KEYTOLL_KEY_PEPPER is not set"):
        _ = Settings(key_pepper=None).peppers
    settings = Settings(sealing_secret="hunter2", redis_url="hunter2:6379")
    for use in (lambda: settings.sealer, lambda: settings.require("redis_url")):
        with pytest.raises(ConfigError) as mistake:
            use()
        assert "hunter2" not in f"{mistake.value}{settings}{settings!r}"


@pytest.mark.parametrize(
    "command", [["serve", "accounts"], ["dev", "--port", "0", "--config", "keytoll.toml"]]
)
def test_a_mistake_stops_start_up(tmp_path, command):
    (tmp_path / "keytoll.toml").write_text(GOOD.replace("price", "prise"))
    done = subprocess.run(
        [*KEYTOLL, *command],
        cwd=tmp_path,
        env=outside_environment(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "tiers.starter.prise is not a setting. Did you mean price?" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_manual_has_every_setting_and_an_example_that_loads(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    assert load(tmp_path, manual.split("```toml")[1].split("```")[0]).signup.tier == "free"
    names = [f"KEYTOLL_{name.upper()}" for name in Settings.model_fields]
    for table, field in Config.model_fields.items():
        model = next(
            m for m in (field.annotation, *get_args(field.annotation)) if hasattr(m, "model_fields")
        )
        prefix = f"{table}.NAME" if get_origin(field.annotation) is dict else table
        if table == "upstreams":  # one row says that it has the settings of `upstream`
            names.append(prefix)
            continue
        names += [f"{prefix}.{name}" for name in model.model_fields]
    assert [name for name in names if f"`{name}`" not in manual] == []
