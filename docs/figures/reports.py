"""Photograph the reports that the guides show, from simulated logs. Run it by `make figures`."""

import runpy
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

from adhmm_sklearn.cli import main

FIGURES = Path(__file__).resolve().parent
EXAMPLES = FIGURES.parents[1] / "examples"
WIDTH = 1000


def write_logs() -> None:
    """Write the files that the guides' commands read, into the working folder."""
    sys.path.append(str(EXAMPLES))
    import commuters
    import river

    log = commuters.simulate()[0]
    log.to_csv("log.csv", index=False)
    masts = np.random.default_rng(0).integers(1, 7, len(log)).astype(str)
    log.assign(place=log["place"] + " " + masts).to_csv("masts.csv", index=False)

    detections = river.simulate()[0]
    detections.to_csv("detections.csv", index=False)
    river.DEPLOYMENTS.to_csv("receivers.csv", index=False)
    tags = sorted(detections["tag"].unique())
    rows = (f"pike {n + 1},{tag},2024-05-01,{'fm'[n % 2]}\n" for n, tag in enumerate(tags))
    Path("fish.csv").write_text("fish,tag,released,sex\n" + "".join(rows))

    runpy.run_path(str(EXAMPLES / "plot_4_lockdown.py"))


def first_command(page: str) -> str:
    """Give the first `adhmm fit` of a guide, so that its picture shows what that command does."""
    text = (FIGURES.parent / f"{page}.md").read_text().replace("\\\n", "")
    return next(line for line in text.splitlines() if line.startswith("adhmm fit"))


def photograph(page: Page, name: str, command: str, top: str, below: str) -> None:
    """Run a command, and save its report from one element down to the start of another."""
    assert main(command.split()[1:]) == 0
    page.goto(Path("results/report.html").resolve().as_uri())
    start, stop = (page.locator(each).first.evaluate("e => e.offsetTop") for each in (top, below))
    clip = {"x": 0, "y": start - 8, "width": WIDTH, "height": stop - start}
    page.screenshot(path=FIGURES / f"{name}.png", clip=clip, full_page=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder), sync_playwright() as driver:
        write_logs()
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True, viewport={"width": WIDTH, "height": 700})
        report = first_command("report")
        photograph(page, "report", report, "h1", "#moves")
        photograph(page, "verdict", report.replace("log.csv", "masts.csv"), "h1", "nav")
        photograph(page, "telemetry", first_command("telemetry"), "#subject-0", "#subject-0 table")
        photograph(page, "effects", first_command("effects"), "#effects", "#time")
