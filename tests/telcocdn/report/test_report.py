"""The report in a real browser with no network, and the files beside it."""

import csv
import json

import pandas
import pytest
from defusedxml import ElementTree
from playwright.sync_api import sync_playwright

from telcocdn import simulate
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.scenarios import tiny

SITE, OTHER, PLANNER = "<img src=x onerror=alert(1)>", "=SUM(A1)&$x^$", "</td><script>alert(2)//"
FIGURES = "comparison origin-traffic causes sources interdomain buffers network"
FIGURES += " transcoding-latency start-up cdf-qoe cdf-bitrate cdf-start-up"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    document = tiny(
        sites={"AAA": (4, 4), "BBB": (4, 0)},
        links={"AAA-BBB": 100},
        ingress={"AAA": 100},
        demand={"AAA news/high": 40, "AAA news/low": 2, "BBB film/high": 9, "BBB news/mid": 2},
        planners={PLANNER: {"use": "cad"}},
    )
    document = json.loads(json.dumps(document).replace("AAA", SITE).replace("BBB", OTHER))
    results = simulate(read_scenario(document), ["rcdn", PLANNER])
    return results, results.save(tmp_path_factory.mktemp("report"))


def test_the_page_works_offline_and_keeps_names_as_text(saved, chromium):
    results, report = saved
    asked, trouble = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_context(offline=True).new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: trouble.append(message.text))
        page.goto(report.as_uri())
        headings = page.locator("thead th").all_inner_texts()
        row = page.locator("tr", has_text="Inter-domain traffic").first.locator("td")
        shown = [float(text.split()[0]) for text in row.all_inner_texts()]
        boxes = [each.bounding_box() for each in page.locator("figure :is(svg, img)").all()]
        assert page.locator("script, [onerror]").count() == 0
        browser.close()
    assert [url for url in asked if not url.startswith("data:")] == [report.as_uri()]
    assert not trouble
    assert headings[-2:] == ["rcdn", PLANNER]
    expected = [row["interdomain_bytes"] / 1e6 for row in results.rows()]
    assert shown == pytest.approx(expected, rel=0.01)
    assert len(boxes) == len(FIGURES.split())
    assert all(box["width"] > 200 and box["height"] > 80 for box in boxes)


def test_figures_are_svg_files_with_the_names_as_text(saved):
    folder = saved[1].parent / "figures"
    assert {path.stem for path in folder.iterdir()} == set(FIGURES.split())
    texts = set(ElementTree.parse(folder / "network.svg").getroot().itertext())
    assert {OTHER, PLANNER} <= texts


def test_a_spreadsheet_runs_no_name_as_a_formula(saved):
    with saved[1].with_name("links.csv").open(newline="") as file:
        assert {row["from"] for row in csv.DictReader(file)} == {"origin", SITE, f"'{OTHER}"}


def test_the_command_writes_segments_that_add_up_to_the_sessions(telcocdn, tmp_path):
    done = telcocdn("simulate", "diamond", "--planner", "lru,origin", "--segments", "--out", "o")
    assert "QoE score" in done.out
    sessions, segments = (
        pandas.read_csv(tmp_path / f"o/{name}.csv") for name in ("sessions", "segments")
    )
    played = sessions.set_index(["planner", "session"])["segments"]
    assert segments.groupby(["planner", "session"]).size().to_dict() == played.to_dict()
    assert list(played["lru"].index) == list(played["origin"].index) != []
