import re
import shutil

import pytest
from support import cli_json

import fxdsp


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.mark.long
def test_the_page_stands_alone_and_fits_in_a_browser(tiny_run, browser, rough):
    run = tiny_run.rename(tiny_run.with_name("<img src=x onerror=document.title=1>"))
    cli_json("cosim", "--run", run)
    compared = cli_json("compare", "--run", run)
    page = browser.new_page()
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    path = fxdsp.write_report(run)
    page.goto(path.as_uri())
    assert requests == [path.as_uri()]
    assert page.inner_text("h1") == run.name
    assert page.title() == f"fxdsp: {run.name}"
    verdict = page.inner_text("#verdict")
    assert f"{compared['float_esnr_db']:.2f} dB" in verdict
    assert f"{compared['fixed'][0]['esnr_db']:.2f} dB" in verdict
    assert "passed" in verdict
    assert page.locator("#pipeline .block").count() == 7
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 100)") == [True] * 8
    for width in (1280, 390):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    (run / "run.toml").write_text(page.text_content("details pre"))
    assert fxdsp.load_config(run / "run.toml") == fxdsp.Model.load(run / "model.npz").config


@pytest.mark.slow
def test_it_says_what_was_not_run_or_is_out_of_date(tiny_run, model, rough):
    def notes():
        text = fxdsp.write_report(tiny_run).read_text()
        assert ">passed<" not in text
        return " ".join(re.findall(r'class="note">(.*?)<', text))

    assert "Co-simulation was not run" in notes()
    cli_json("cosim", "--run", tiny_run)
    with (tiny_run / "export/rtl/fxdsp_top.v").open("a") as file:
        file.write("// changed\n")
    assert "co-simulation is out of date" in notes()
    model.save(tiny_run / "model.npz")
    assert "older than" in notes()
