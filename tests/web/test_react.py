"""A React page on the client, installed and built as a user's would be."""

import functools
import shutil
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from entityrt import Runtime
from entityrt.agents import ScriptedModel
from entityrt.server import create_app, listening
from tests.server.flows.application import chat, registry
from tests.web.expecting import expect

pytestmark = [pytest.mark.web, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = shutil.copytree(Path(__file__).with_name("chat"), tmp_path_factory.mktemp("react") / "chat")
    client = subprocess.check_output([sys.executable, "-m", "entityrt.server.client"], text=True).strip()
    subprocess.run(["npm", "install", "--no-audit", "--no-fund", "--install-links", client], cwd=folder, check=True)
    subprocess.run(["npx", "esbuild", "page.tsx", "--bundle", "--outfile=page.bundle.js"], cwd=folder, check=True)
    (folder / "index.html").write_text('<!doctype html><div id="root"></div><script src="page.bundle.js"></script>')
    return folder


@pytest.fixture(scope="module")
def origin(project):
    """The page has an origin of its own, as under a development server."""
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=project)) as files:
        threading.Thread(target=files.serve_forever).start()
        yield f"http://127.0.0.1:{files.server_port}"
        files.shutdown()


@pytest.fixture
def app(location, origin):
    return lambda: create_app(Runtime(registry, location, model=ScriptedModel("Let me think.")), origins=[origin])


def test_the_type_declarations_accept_the_page_and_refuse_mistakes(project):
    checked = subprocess.run(["npx", "tsc"], cwd=project, capture_output=True, text=True)
    assert (checked.stdout, checked.returncode) == ("", 0)


async def test_client_data_is_current_mid_request_after_a_reload_and_after_a_restart(page, origin, app, tmp_path):
    counts = page.locator("#counts")
    async with listening(app()) as address:
        await page.goto(f"{origin}/?server={address}")
        await page.get_by_role("button", name="ponder").click()
        await expect(counts).to_have_text("1 sent, 99 left, counted")
        await page.reload()
        await expect(counts).to_have_text("1 sent, 99 left, counted")
        await expect(page.locator("#open")).to_have_text("1")

    async with listening(restarted := app(), port=int(address.rpartition(":")[2])):
        await chat.session(restarted.runtime, "elsewhere", user_id="ada", org_id="acme").run("say", "hello")
        await restarted.runtime.answer("/chat/s", "go")
        await expect(counts).to_have_text("2 sent, 97 left, none")
        await expect(page.locator("#visits")).to_have_text("3")
        await expect(page.get_by_role("listitem")).to_have_text(["<b>hi</b>", "<B>HI</B>"])
        await expect(page.locator("#open")).to_have_text("0")
    await page.screenshot(path=tmp_path / "chat.png")


async def test_streamed_text_shows_without_rendering_what_does_not_use_it(page, origin, app):
    async with listening(served := app()) as address:
        await chat.session(served.runtime, "s", user_id="ada").run("say", "hello")
        await page.goto(f"{origin}/?server={address}")
        await expect(visits := page.locator("#visits")).to_have_text("1")
        renders = await visits.get_attribute("data-renders")

        await page.get_by_role("button", name="muse").click()
        await expect(page.locator("#streaming")).to_have_text("Let me think.")
        await served.runtime.answer("/chat/s", "go")
        await expect(page.get_by_role("listitem").last).to_have_text("Let me think.")
        await expect(page.locator("#streaming")).to_be_empty()
        assert await visits.get_attribute("data-renders") == renders


async def test_the_users_question_shows_after_a_reload_and_a_restart_and_the_operators_never(page, origin, app):
    questions = page.locator("#questions")
    async with listening(app()) as address:
        await page.goto(f"{origin}/?server={address}")
        await page.get_by_role("button", name="confirm").click()
        await expect(questions).to_have_text("Send it?")
        await page.reload()
        await expect(questions).to_have_text("Send it?")

    async with listening(restarted := app(), port=int(address.rpartition(":")[2])):
        await page.get_by_role("button", name="Send it?").click()
        await expect(questions).to_be_empty()
        (operators,) = await restarted.runtime.questions()
        await restarted.runtime.answer(operators.url, operators.id, False)
        await expect(page.get_by_role("listitem").last).to_have_text("true,false")
