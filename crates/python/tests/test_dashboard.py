"""The dashboard and the API reference, in headless Chromium against a running deployment.

With SCREENSHOTS set to a folder, each page that is checked for accessibility is also saved there.
"""

import csv
import json
import os
import re
import shutil
import threading
from pathlib import Path

import keyfold
import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from conftest import ROOT, Server, background, eventually, shift
from playwright.sync_api import expect, sync_playwright

MODEL = {"w": np.zeros(2)}
MARKUP = "<script>alert(1)</script><img src=x onerror=alert(2)>"
FORMULA = '=cmd("a,b")'
PHONE = {"width": 375, "height": 740}

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    """A page that must raise no error, break no policy and reach no other origin."""
    context = browser.new_context(
        viewport={"width": 1280, "height": 800}, locale="en-GB"
    )
    page, faults = context.new_page(), []
    page.set_default_timeout(60_000)
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on(
        "console",
        lambda it: "Failed to load resource" in it.text or faults.append(it.text),
    )
    page.on("request", lambda it: "//127.0.0.1:" in it.url or faults.append(it.url))
    yield page
    context.close()
    assert not faults


def sign_in(page, server, role="admin"):
    credential = server.admin.create_credential("browser", role=role)
    page.goto(server.url)
    page.get_by_label("Credential").fill(f"  {credential.secret} ")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Campaigns")).to_be_visible()
    return credential


def click(page, name):
    """Clicks a button, in the dialog if one is open."""
    place = page.get_by_role("dialog") if page.get_by_role("dialog").count() else page
    place.get_by_role("button", name=name, exact=True).click()


def sees(page, text):
    expect(page.get_by_text(text).first).to_be_visible()


def download(page, name):
    with page.expect_download() as event:
        click(page, name)
    return event.value


def export(page):
    with (
        download(page, "Export CSV")
        .path()
        .open(encoding="utf-8-sig", newline="") as file
    ):
        return list(csv.DictReader(file))


def check(page, name):
    """Both themes and both widths are accessible, and nothing runs off the side."""
    desk = page.viewport_size
    for scheme, size in [("dark", PHONE), ("light", desk)]:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size(size)
        assert page.locator("html").evaluate("it => it.scrollWidth") <= size["width"]
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{name}-{scheme}.png"), full_page=True)
        results = Axe().run(page)
        assert results.violations_count == 0, results.generate_report()


def test_a_campaign_is_created_followed_and_stopped(page, server):
    sign_in(page, server)
    sees(page, "No campaigns yet")
    keyfold.save(MODEL, "initial")
    Path("pickle").write_bytes(b"PK\x03\x04 and so on")
    click(page, "New campaign")
    page.get_by_label("Name").fill("scans")
    page.get_by_label("Metrics").fill("loss")
    page.get_by_label("Initial model").set_input_files("pickle")
    click(page, "Create")
    expect(page.get_by_role("alert")).to_contain_text("This is a pickle")
    expect(page.get_by_label("Initial model")).to_be_focused()
    check(page, "create")
    page.get_by_label("Initial model").set_input_files("initial")
    click(page, "Create")
    sees(page, "A round needs 3 clients, and 0 are online")

    click(page, "Invite clients")
    click(page, "Create invitation")
    invitation = page.get_by_role("textbox", name="Invitation").input_value()
    click(page, "Done")

    release = threading.Event()

    def client(name):
        for round in keyfold.join(invitation=invitation, name=name, weight=1):
            round.model["w"] += 100 if round.number == 1 else 0.5
            round.report(loss=1 / round.number)
            if (name, round.number) == ("c", 2):
                round.skip()
            if (name, round.number) == ("c", 4):
                release.wait()

    clients = [background(client, name) for name in "abc"]
    sees(page, "Round 4: waiting for clients to train")
    sees(page, "2 of 3 have done so")
    expect(page.locator("[aria-current=step]")).to_have_text("Train")
    expect(page.locator(".tiles dd").first).to_have_text("3")
    rows = page.get_by_role("group", name="Rounds").locator("tbody tr")
    expect(rows.nth(1)).to_have_text(re.compile(r"3Published3 of 3[\d.]+ kB[\d.]+ s2"))
    expect(rows.nth(2)).to_contain_text(
        "Too few clients: the minimum cohort is 3, and only 2"
    )
    expect(rows.nth(3)).to_contain_text("beyond the range: w (3 clients)")
    expect(
        page.get_by_role("img", name="loss goes from 1 in round 1 to 0.3333 in round 3")
    ).to_be_visible()
    check(page, "campaign")

    click(page, "Pause")
    expect(page.locator(".title .badge")).to_have_text("Paused")
    release.set()
    sees(page, "No round opens until")
    file = download(page, "Download version 3")
    assert file.suggested_filename == "scans-v3.safetensors"
    assert keyfold.load(file.path())["w"] == pytest.approx(
        [8 + 0.5 + 0.5] * 2, abs=0.05
    )
    assert [it["loss"][:4] for it in export(page)] == ["1", "", "0.33", "0.25"]

    click(page, "Stop")
    click(page, "Stop")
    sees(page, "Its clients have gone home")
    assert [it.result() for it in clients] == [None] * 3
    expect(page.get_by_role("dialog")).to_have_count(0)
    click(page, "Resume")
    page.get_by_label("More rounds").fill("7")
    click(page, "Resume")
    sees(page, "Waiting for clients")
    assert server.admin.campaign("scans").progress.rounds_left == 7


def test_a_large_model_goes_up_in_parts(page, server):
    # Two parts, and an odd bit of a third.
    model = {"w": np.random.default_rng(0).integers(0, 256, (16 << 20) + 5001, "u1")}
    keyfold.save(model, "large")
    sign_in(page, server)
    click(page, "New campaign")
    page.get_by_label("Name").fill("large")
    page.get_by_label("Initial model").set_input_files("large")
    page.get_by_label("Start it at once").uncheck()
    click(page, "Create")
    sees(page, "Waiting to be started")
    assert np.array_equal(server.admin.model("large")["w"], model["w"])


def test_users_text_stays_text_on_the_page_and_in_exports(page, server):
    admin = server.admin
    admin.create_campaign(FORMULA, MODEL)
    model, terms = (
        {MARKUP: np.zeros(1)},
        {"metrics": [FORMULA, "__proto__"], "settings": {"a": MARKUP}},
    )
    admin.create_campaign(MARKUP, model, start=True, rounds=1, **terms)
    invitation = admin.invite(MARKUP, 3)

    def client(name):
        for round in keyfold.join(invitation=invitation, name=name, weight=1):
            round.model[MARKUP] += 99
            round.report(**{FORMULA: -1, "__proto__": 2})

    for it in [background(client, name) for name in (MARKUP, FORMULA, "x" * 100)]:
        it.result()

    sign_in(page, server)
    assert [it["name"] for it in export(page)] == [f"'{FORMULA}", MARKUP]
    check(page, "campaigns")
    page.get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page).to_have_title(f"{MARKUP} · Keyfold")
    sees(page, f"{MARKUP} (3 clients)")
    assert [(it[f"'{FORMULA}"], it["__proto__"]) for it in export(page)] == [
        ("-1", "2")
    ]
    assert re.fullmatch(
        r"[\w.-]+", download(page, "Download version 1").suggested_filename
    )
    check(page, "markup")
    for section in ("Clients", "Audit log"):
        page.get_by_role("link", name=section).click()
        expect(page.get_by_role("heading", level=1)).to_have_text(section)
        sees(page, MARKUP)
        assert page.locator("main script, main img").count() == 0
        check(page, section.split()[0].lower())
    details = [it["detail"] for it in export(page)]
    assert f"'{FORMULA}" in details and not any(it.startswith("=") for it in details)


def test_the_policy_stops_markup_and_inline_scripts(browser, server):
    page = browser.new_page()
    policy = page.goto(server.url).headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    with pytest.raises(Exception, match="TrustedHTML"):
        page.locator("body").evaluate("it => { it.innerHTML = '<b>' }")
    page.close()


def test_clients_and_invitations_are_revoked_by_keyboard_alone(page, server):
    admin = server.admin
    admin.create_campaign("scans", MODEL, start=True)
    client = background(shift, admin.invite("scans", 2), "Zürich")
    eventually(admin.clients)
    sign_in(page, server)

    def press(name):
        for _ in range(40):
            page.keyboard.press("Tab")
            if (
                page.evaluate(
                    "() => document.activeElement.ariaLabel ?? document.activeElement.textContent"
                )
                == name
            ):
                return page.keyboard.press("Enter")
        pytest.fail(f"Tab never reaches {name}")

    press("Clients")
    sees(page, "Zürich")
    press("Revoke Zürich")
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name="Revoke Zürich")).to_be_focused()
    for thing in ("Zürich", "this invitation"):
        press(f"Revoke {thing}")
        press("Revoke")
        sees(page, f"Revoked {thing}")
        expect(page.get_by_role("dialog")).to_have_count(0)
    assert admin.clients()[0].revoked_at and admin.invitations()[0].revoked_at

    background_colour = lambda: page.locator("body").evaluate(
        "it => getComputedStyle(it).backgroundColor"
    )
    light = background_colour()
    press("Switch between light and dark")
    page.reload()
    sees(page, "Zürich")
    assert background_colour() != light
    admin.stop("scans")
    client.exception()


def test_a_viewer_can_change_nothing_and_reads_a_long_log(page, server):
    server.admin.create_campaign("scans", MODEL)
    for _ in range(60):
        server.admin.invite("scans")
    sign_in(page, server, role="viewer")
    page.get_by_role("link", name="scans").click()
    sees(page, "Waiting to be started")
    assert page.locator("main button").all_inner_texts() == ["Export CSV"]

    page.get_by_role("link", name="Audit log").click()
    numbers = page.locator("tbody td:first-child")
    for shown in (25, 50):
        expect(numbers).to_have_count(shown)
        click(page, "Show older")
    expect(numbers).to_have_text(
        [str(it.number) for it in reversed(server.admin.audit())]
    )


def test_errors_say_what_happened_and_the_page_recovers(page):
    server = Server("--token-lifetime=2s")
    try:
        page.goto(server.url)
        for credential, cause in [
            ("kfc_x", "unknown, expired or revoked"),
            (server.operator_credential, "operator's"),
        ]:
            page.get_by_label("Credential").fill(credential.strip())
            click(page, "Sign in")
            expect(page.get_by_role("alert")).to_contain_text(cause)
        check(page, "sign-in")

        credential = sign_in(page, server)
        server.stop()
        expect(page.get_by_role("alert")).to_contain_text("out of reach")
        page.get_by_role("link", name="Clients").click()
        sees(page, "Trying again")
        check(page, "offline")
        server.start()
        sees(page, "No clients yet")

        page.goto(f"{server.url}/#/campaigns/{credential.id}")
        sees(page, "There is no such campaign")
        page.get_by_role("link", name="Back to the campaigns").click()
        server.admin.revoke_credential(credential)
        sees(page, "You were signed out")
        assert page.evaluate("() => sessionStorage.length") == 0
    finally:
        server.stop()


def test_the_api_reference_has_every_route_and_needs_no_network(page, server):
    paths = json.loads((ROOT / "openapi/keyfold.json").read_text())["paths"]
    page.goto(f"{server.url}/docs")
    expect(page.locator("summary .badge")).to_have_count(sum(map(len, paths.values())))
    links = page.locator("main a").evaluate_all(
        "all => all.map(it => it.hash.slice(1))"
    )
    assert set(links) <= set(
        page.locator("details").evaluate_all("all => all.map(it => it.id)")
    )

    page.get_by_label("Filter").fill("create a camp")
    page.get_by_text("Create a campaign", exact=True).click()
    page.get_by_role("link", name="CampaignSpec").first.click()
    sees(page, "No sum over fewer clients is ever opened")
    check(page, "reference")


def test_a_private_campaign_shows_its_epsilon_and_why_it_ended(page, server):
    privacy = {"unit": "client", "epsilon": 2, "delta": 1e-6, "max_rounds": 2}
    server.admin.create_campaign("scans", MODEL, privacy=privacy, start=True)
    invitation = server.admin.invite("scans", 3)
    sign_in(page, server)
    page.get_by_role("link", name="scans").click()
    sees(page, "0 of 2")
    for client in [background(shift, invitation, name) for name in "abc"]:
        client.result()
    sees(page, "Too few sites have attempts left")
    term = lambda name: page.get_by_text(name, exact=True).locator("+ dd")
    expect(term("ε so far")).to_have_text("2 of 2")
    expect(term("Attempts used")).to_have_text("2 of 2")
    # Each of three sites adds half of the variance.
    expect(term("Noise with 3 sites")).to_contain_text("1.22")
    check(page, "private")


def test_the_tenant_sees_who_is_absent_and_what_is_doubtful(page, server):
    admin = server.admin
    campaign = admin.create_campaign("scans", MODEL, min_cohort=2, start=True)
    with pytest.raises(keyfold.RefusedError):
        shift(admin.invite(campaign), MARKUP)
    sign_in(page, server, "viewer")
    page.get_by_role("link", name="scans").click()
    absent = page.get_by_role("list", name="Absent clients")
    expect(absent).to_contain_text(
        f"{MARKUP}: it refuses: the round's minimum cohort is 2"
    )
    sees(page, "Of two clients, each can work out the other's update")
    check(page, "absent")
