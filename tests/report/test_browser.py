"""The page in headless Chromium. These skip unless `chromium` is on the path."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

playwright = pytest.importorskip("playwright.sync_api")
pytest.importorskip("matplotlib")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

# The elements that can be scrolled sideways, or that stick out of the window. A name that is cut
# short does neither, and nothing inside a chart can be scrolled.
TOO_WIDE = """() => {
    const cuts = each => each && getComputedStyle(each).overflowX == "clip";
    return [...document.querySelectorAll(":not(svg *)")].filter(each =>
        (each.getBoundingClientRect().right > innerWidth + 1 && !cuts(each.parentElement))
        || (each.clientWidth && each.scrollWidth > each.clientWidth + 1 && !cuts(each))
    ).map(each => each.outerHTML.slice(0, 80))
}"""


@pytest.mark.slow
def test_no_error_no_request_and_no_sideways_scroll(adhmm, make_log):
    places = "W" * 90, "<script>console.error(1)</script>"
    log = make_log(["<img src=x.png>", "M" * 70], places)
    thin = log.iloc[:2].assign(subject="thin", time=pd.to_datetime(["2024-01-01", "2024-09-01"]))
    pd.concat([log, thin]).to_csv("log.csv", index=False)
    table = {"place": places, "latitude": [50, 50.1], "longitude": [5, 5.1]}
    pd.DataFrame(table).to_csv("places.csv", index=False)
    assert adhmm("fit log.csv --step 1h --away --places places.csv --out out").status == 0

    address, problems, requests = Path("out/report.html").resolve().as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(offline=True)
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error.message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        for width in (320, 700, 1280):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate(TOO_WIDE) == []
        widths = page.evaluate("() => [...document.images].map(each => each.naturalWidth)")
        assert (len(widths), page.locator("svg").count()) == (3, 3)  # a map and two timelines
        assert all(widths)
        assert page.locator("#places").bounding_box()["y"] < 700  # a result on the first screen
        # Each name stands beside its lane, so the names and the image are equally high.
        names, image = (page.locator(f".timeline {each}").first for each in (".lanes", "img"))
        last = names.locator("> *").last.bounding_box()
        assert last["y"] + last["height"] == sum(image.bounding_box()[k] for k in ("y", "height"))
        page.get_by_role("link", name="Map").click()
        assert page.locator("#map").bounding_box()["y"] == pytest.approx(0, abs=1)
        browser.close()
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
