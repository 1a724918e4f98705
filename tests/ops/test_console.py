"""The operator console, over HTTP and in a browser."""

import os
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from keytoll_contracts.support import CreateAccount
from tests.browsers import PHONE, assert_accessible, forgive_status
from tests.customers import new_email
from tests.messages import publish
from tests.ops.failures import INBOX, dead_letter, notice, wait_stored
from tests.waiting import free_port, wait_for

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def token(stack):
    return stack.info["env"]["KEYTOLL_OPERATOR_TOKEN"]


@pytest.fixture
def visitor(stack):
    return stack.client(base_url=stack.info["ops"])


@pytest.fixture
def operator(visitor, token):
    assert visitor.post("/sign-in", data={"token": token}).status_code == 303
    return visitor


def form_at(client, path, **query):
    hidden = r'type="hidden" name="(\w+)" value="([^"]*)"'
    return dict(re.findall(hidden, client.get(path, params=query).text))


def check_page(page, name):
    """KEYTOLL_TEST_SCREENSHOTS=FOLDER keeps a picture of each page."""
    assert_accessible(page)
    if folder := os.environ.get("KEYTOLL_TEST_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"console-{name}.png", full_page=True)


def test_it_does_not_start_without_a_strong_token(keytoll):
    for token in ("", "short"):
        refused = keytoll("console", "--port", free_port(), code=2, KEYTOLL_OPERATOR_TOKEN=token)
        assert "KEYTOLL_OPERATOR_TOKEN" in refused.err


def test_every_page_needs_the_token(visitor, token):
    for path in ("/", "/letters", "/letters/dl_0", "/customers", "/audit", "/metrics"):
        assert visitor.get(path, headers={"Authorization": "Bearer wrong"}).status_code == 401
    assert visitor.post("/letters/replay").status_code == 401
    assert visitor.post("/sign-in", data={"token": token[:-1]}).status_code == 401
    answer = visitor.get("/", headers={"Authorization": f"Bearer {token}"})
    assert answer.status_code == 200
    assert "default-src 'none'" in answer.headers["Content-Security-Policy"]


def test_a_session_stays_on_this_site_and_ends_when_it_is_signed_out(visitor, token):
    answer = visitor.post("/sign-in", data={"token": token, "destination": "//example.com"})
    cookie = answer.headers["Set-Cookie"]
    assert answer.headers["Location"] == "/"
    assert "HttpOnly" in cookie and "SameSite=Strict" in cookie and token not in cookie

    visitor.post("/sign-out", data=form_at(visitor, "/audit"))
    assert visitor.get("/", headers={"Cookie": cookie.partition(";")[0]}).status_code == 401


def test_a_form_needs_its_token_and_its_origin_and_acts_only_on_what_it_showed(stack, operator):
    dead_letter(stack, shown := notice(to := new_email()))
    form = form_at(operator, "/letters/discard", account=to) | {"reason": "Old"}
    dead_letter(stack, notice(to))

    def send(headers=None, **changes):
        return operator.post("/letters/discard", data=form | changes, headers=headers).status_code

    assert send(csrf_token="") == send({"Origin": stack.info["gateway"]}) == 403
    assert send({"Sec-Fetch-Site": "same-site"}) == 403
    assert send(reason=" ") == send(as_of="soon") == 400
    wait_stored(stack, {"mentions": to, "state": "open"}, 2)
    assert send() == 303
    assert wait_stored(stack, {"mentions": to, "state": "discarded"})[0]["message_id"] == shown.id


def test_a_replay_shows_its_progress_and_can_be_stopped(stack, operator):
    dead_letter(stack, *(notice(to) for to in [new_email()] * 30), error="Slow")
    form = form_at(operator, "/letters/replay", error="Slow: ") | {"rate": "1"}
    progress = operator.post("/letters/replay", data=form).headers["Location"]
    assert "Refresh" in operator.get(progress).headers

    stopped = operator.post(f"{progress}/stop", data=form, follow_redirects=True)
    assert "Nothing is lost" in stopped.text and "Refresh" not in stopped.headers
    assert "Replay these" in operator.get("/letters", params={"error": "Slow: "}).text


@pytest.mark.parametrize(
    "query", ["older_than=soon", "state=lost", "after=x", "account=@", "queue=%00"]
)
def test_a_bad_filter_is_explained(operator, query):
    answer = operator.get(f"/letters?{query}")
    assert answer.status_code == 400 and 'role="alert"' in answer.text


def test_metrics_and_the_overview_show_open_letters_and_a_service_that_is_down(stack, operator):
    def gauge(name, queue):
        text = stack.http.get(f"{stack.info['internal']['console']}/metrics").text
        samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
        return next(s.value for s in samples if (s.name, s.labels) == (name, {"queue": queue}))

    dead_letter(stack, notice(new_email()))
    stored = stack.mongo.keytoll_ops.dead_letters.count_documents({"queue": INBOX, "state": "open"})
    wait_for(lambda: gauge("keytoll_dead_letters_open", INBOX) == stored)
    with stack.down("notifier"):
        wait_for(lambda: "Not consuming" in operator.get("/").text)
        publish(stack, notice(new_email()))
        wait_for(lambda: gauge("keytoll_queue_messages", INBOX) >= 1)
    assert stack.http.get(f"{stack.info['internal']['console']}/healthz").status_code == 200


def test_an_operator_sees_an_outage_and_replays_in_the_browser(stack, token, open_page):
    email = new_email()
    account_id = stack.ask(CreateAccount(email=email, tier="pro", name=MARKUP)).account_id
    link = stack.sealer.seal("https://example.com/")
    mail = {"account_id": account_id, "facts": {"name": MARKUP}, "sealed_link": link}
    with stack.fault("mail", status=403, to=email):
        publish(stack, *(notice(email, **mail) for _ in range(2)))
        wait_stored(stack, {"mentions": email}, 2)
    page = open_page(stack.info["ops"])

    def click(role, name):
        page.get_by_role(role, name=name, exact=True).first.click()

    page.goto("/")
    forgive_status(page, 401)
    check_page(page, "sign-in")
    page.get_by_label("Your name").fill("Ann")
    page.get_by_label("Operator token").fill(token)
    click("button", "Sign in")
    expect(page.get_by_text("Resend answered 403").first).to_be_visible()
    expect(page.get_by_text("Up, ")).to_have_count(4)
    check_page(page, "overview")

    click("link", "Customers")
    page.get_by_role("searchbox").fill(email[:9].upper())
    click("button", "Look up")
    click("link", email)
    expect(page.get_by_text(MARKUP)).to_be_visible()
    check_page(page, "customer")
    click("link", "Their dead letters")
    expect(page.get_by_role("heading", name="2 open dead letters")).to_be_visible()
    check_page(page, "letters")
    page.get_by_role("link", name="dl_").first.click()
    expect(page.get_by_text('"sealed_link": "***"')).to_contain_text(MARKUP)
    check_page(page, "letter")

    page.go_back()
    click("link", "Replay these")
    expect(page.get_by_role("heading", name="Replay 2 dead letters?")).to_be_visible()
    check_page(page, "confirm")
    click("button", "Replay")
    expect(page.get_by_role("heading", name="Replayed 2 dead letters", exact=True)).to_be_visible()
    wait_for(lambda: len(stack.mails(email)) == 2)
    click("link", "Audit")
    expect(page.get_by_role("row").nth(1)).to_contain_text("Ann (console")

    page.set_viewport_size(PHONE)
    page.emulate_media(color_scheme="dark")
    for name in ("audit", ""):
        page.goto(f"/{name}")
        check_page(page, f"phone-{name or 'overview'}")
