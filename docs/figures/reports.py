"""Photograph the reports that the guides show, from simulated logs. Run it by `make figures`."""

import runpy
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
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

    def in_utc(times: pd.Series) -> pd.Series:
        return pd.to_datetime(times).dt.tz_localize("Europe/Brussels").dt.tz_convert("UTC")

    # The three tables get the headers of ETN's exports.
    found, receivers = river.simulate()[0], river.DEPLOYMENTS
    tags = pd.DataFrame({"acoustic_tag_id": sorted(found["tag"].unique())})
    animals = tags.assign(animal_id=tags.index + 1, release_date_time="2024-04-30T22:00:00Z")
    animals.to_csv("animals.csv", index=False)
    columns = {"acoustic_tag_id": found["tag"], "station_name": found["station"]}
    detections = pd.DataFrame(columns | {"date_time": in_utc(found["detected"])})
    detections.merge(animals.iloc[:, :2]).to_csv("detections.csv", index=False)
    columns = {f"deploy_{name}": receivers[name] for name in ("latitude", "longitude")}
    columns["station_name"] = receivers["station"]
    columns["deploy_date_time"] = in_utc(receivers["deployed"])
    columns["recover_date_time"] = in_utc(receivers["recovered"])
    pd.DataFrame(columns).to_csv("deployments.csv", index=False)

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
