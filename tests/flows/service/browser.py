"""Prefect's dashboard in a real browser, used as an operator does."""

import shutil
from contextlib import contextmanager

import pytest


class Dashboard:
    def __init__(self, page, api):
        self.page, self.api, self.asked = page, api, []
        page.on("request", lambda request: self.asked.append(request.url))

    def go(self, path):
        self.page.goto(f"{self.api.dashboard}/v2/{path}")
        return self.page

    def sign_in(self, password):
        page = self.go("runs")
        page.locator("input[type=password]").fill(f"sinoflow:{password}")
        page.keyboard.press("Enter")
        page.locator("input[type=password]").wait_for(state="detached")

    def open_run(self, run):
        return self.go(f"runs/flow-run/{run['id']}")

    def open_deployment(self, name, part=""):
        return self.go(f"deployments/deployment/{self.api.deployment(name)['id']}{part}")

    def choose(self, field, option):
        """Return all the options that the field has offered."""
        self.page.get_by_role("button", name=f"Select {field}").click()
        (wanted := self.page.get_by_role("option", name=option, exact=True)).wait_for()
        offered = self.page.get_by_role("option").all_inner_texts()
        wanted.click()
        wanted.wait_for(state="detached")
        return offered

    def submit(self):
        """Return the run that the form starts."""
        self.page.wait_for_timeout(1500)  # the form takes in its fields after a pause
        with self.page.expect_response("**/create_flow_run") as sent:
            self.page.get_by_role("button", name="Submit").click()
        assert sent.value.ok, sent.value.text()
        return sent.value.json()

    def rerun(self, scan, strength):
        page = self.open_deployment("ct/reconstruct", "/run")
        page.get_by_role("textbox", name="scan", exact=True).fill(str(scan))
        page.get_by_role("spinbutton", name="strength").fill(str(strength))
        return self.submit()

    def from_menu(self, run, item):
        """Return the dialog that an item of a run's menu opens."""
        page = self.open_run(run)
        page.get_by_role("button", name="Open menu").first.click()
        page.get_by_role("menuitem", name=item).click()
        return page.get_by_role("dialog").or_(page.get_by_role("alertdialog"))

    def listed(self, name):
        """Return the row of a run in the list of runs."""
        link = self.page.get_by_role("link", name=name, exact=True)
        return self.page.locator("[data-slot=card]").filter(has=link)


def need_chromium():
    return shutil.which("chromium") or pytest.skip("needs chromium on PATH")


@contextmanager
def chromium():
    """A browser that reaches nothing but this machine."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        closed = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"
        yield playwright.chromium.launch(executable_path=need_chromium(), args=closed)


@contextmanager
def dashboard(api, password=""):
    with chromium() as browser:
        context = browser.new_context(
            viewport={"width": 1400, "height": 1400},
            http_credentials={"username": "sinoflow", "password": password} if password else None,
        )
        context.set_default_timeout(90_000)
        opened = Dashboard(context.new_page(), api)
        if password:
            opened.sign_in(password)
        yield opened
