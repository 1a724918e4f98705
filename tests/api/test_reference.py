import re
import subprocess
import sys
from pathlib import Path

import pytest

from keytoll_gateway.errors.problems import PROBLEM_TYPES
from tests.customers import new_card, new_email, paid_by_checkout, request_token
from tests.stack import config_text

MANUAL = Path(__file__).parents[2] / "docs" / "http-api.md"


@pytest.fixture(scope="module")
def document(stack):
    return stack.client().get("/auth/openapi.json").json()


def test_the_document_has_schemes_examples_and_errors(document):
    assert set(document["components"]["securitySchemes"]) == {"ApiKey", "Bearer", "Session"}
    assert document["paths"]["/auth/me/api-key"]["get"]["security"] == [{"Session": []}]
    assert {} in document["paths"]["/auth/checkout"]["post"]["security"]
    for operations in document["paths"].values():
        for operation in operations.values():
            assert operation["description"]
            for status, response in operation["responses"].items():
                if int(status) >= 400:
                    (content,) = response["content"].values()
                    told = {example["value"]["status"] for example in content["examples"].values()}
                    assert told == {int(status)}


def test_the_pages_and_the_manual_name_every_route_and_error(stack, document):
    page, manual = stack.client().get("/auth/docs").text, MANUAL.read_text()
    for name in [*document["paths"], *PROBLEM_TYPES]:
        assert name in page and name in manual
    for path, operations in document["paths"].items():
        for method in operations:
            assert f"{method.upper()} {path}" in manual
    guide = stack.client().get("/auth/llms.txt").text
    assert "starter: 49.00 USD a month, monthly_calls 25000" in guide


def test_schemathesis_finds_no_500_and_nothing_undocumented(stack, tmp_path):
    limits = ("checkout_per_address", "checkout_per_client", "recover_per_client")
    limits += ("magic_link_per_address", "magic_link_per_client", "signup_per_client")
    limits += ("setup_intent_per_client", "account_per_minute")
    config = config_text().replace("min_seconds = 0.25", "min_seconds = 0")
    config += "\n[limits]\n" + "".join(f"{name} = 100000\n" for name in limits)
    # A session can use every route, and unlike a key it does not rotate itself away.
    cookie = paid_by_checkout(stack, "agency").browser.cookies["keytoll_session"]
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    with stack.replica("gateway", config=config) as url:
        command = [Path(sys.executable).parent / "schemathesis", "run", f"{url}/auth/openapi.json"]
        command += ["--url", url, "--seed", "1", "--max-examples", "8", "--no-color"]
        command += ["--phases", "examples,fuzzing", "--generation-database", "none"]
        command += ["--checks", f"{checks},response_schema_conformance"]
        command += ["--exclude-operation-id", "sign_out", "--suppress-health-check", "all"]
        command += [
            "-H",
            f"Cookie: keytoll_session={cookie}",
            "-H",
            f"Origin: {stack.info['gateway']}",
        ]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 150


def test_the_manuals_curl_examples_answer_as_it_says(stack, tmp_path):
    """Each example ends in a comment with its status."""
    customer = paid_by_checkout(stack, "starter")
    values = {
        "API": stack.info["gateway"],
        "KEY": customer.key,
        "EMAIL": customer.email,
        "NEW_EMAIL": new_email(),
        "CARD": new_card(stack),
        "TOKEN": request_token(stack, customer.email),
        "KEY_ID": customer.api.post("/v1/account/api-keys").json()["id"],
        "PATH": stack.env["PATH"],
    }
    examples = re.findall(r"^curl ((?:.*\\\n)*.*?) +# (\d{3})$", MANUAL.read_text(), re.M)
    assert len(examples) == MANUAL.read_text().count("\ncurl ") >= 10
    curl = f"curl -s --interface {customer.api.address} -w '\\n%{{http_code}}'"
    for example, status in examples:
        output = subprocess.check_output(
            ["bash", "-uc", f"{curl} {example}"], env=values, cwd=tmp_path, text=True
        )
        assert output.endswith(f"\n{status}"), (example, output)
