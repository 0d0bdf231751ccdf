"""The report in a real browser with no network, and the files beside it."""

import csv
import io
import json

import numpy as np
import pandas
import pytest
from defusedxml import ElementTree
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

from telcocdn import simulate
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.report.columns import METRICS
from telcocdn.report.curves import panels
from telcocdn.report.estimate import Estimate
from telcocdn.report.lines import bar_figure
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from tests.support.report_pages import figure_texts, sideways_px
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


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """A page with the figures of sweeps, reproductions and dimensioning, at their most awkward."""
    planners = [f"a planner with a long name, {number}" for number in range(3)]
    curve = {value: Estimate.of([1, 2]) for value in ("25 Mbps", "100 Mbps", "500 Mbps")}
    by_title = {f"demand.q = {q}": dict.fromkeys(planners, curve) for q in (1, 2)}
    rows = [
        ["a heading for the rows below it, " * 3, *[""] * 21],
        [planners[0], "W" * 60, *["1,234 MB"] * 20],
    ]
    with styled():
        figures = {
            "panels": panels(by_title, "topology.link_capacity", METRICS["mlu"]),
            "bars": bar_figure([f"site {n}" for n in range(30)], {"": range(30)}, "Servers"),
        }
        return write_page(
            tmp_path_factory.mktemp("crowded"),
            "W" * 60,
            notes=[],
            tables=[Table("Wide", ["Planner", "Tenant", *"abcdefghijklmnopqrst"], rows, labels=2)],
            exhibits=[ReportFigure(name, name, "", figure) for name, figure in figures.items()],
        )


@pytest.fixture(scope="module")
def browser(chromium):
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium) as it,
    ):
        yield it


@pytest.fixture(scope="module")
def show(browser):
    """Opens a report. One tab serves all tests, as a new one costs more than a test."""
    page = browser.new_page()

    def show(report, width, scheme="light"):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        page.goto(report.as_uri())
        return page

    return show


@pytest.mark.parametrize("width", [390, 900, 1280])
def test_figures_can_be_read_and_the_page_fits(saved, crowded, show, width):
    for report in saved[1], crowded:
        page = show(report, width)
        assert sideways_px(page) == 0
        figures = figure_texts(page)
        assert set(figures) == {path.stem for path in report.parent.glob("figures/*.svg")}
        for name, texts in figures.items():
            assert min(each["px"] for each in texts) > 9.99, name
            assert [each["text"] for each in texts if each["cut"]] == [], name


def test_on_a_phone_each_panel_has_its_labels_and_none_overlap(saved, crowded, show):
    figures = figure_texts(show(saved[1], 390)) | figure_texts(show(crowded, 390))
    words = {name: [each["text"] for each in texts] for name, texts in figures.items()}
    assert words["panels"].count("MLU (%)") == 2
    assert words["comparison"].count("rcdn") == words["comparison"].count(PLANNER) > 4
    assert "Link utilization" in words["network"]
    for name, texts in figures.items():
        assert [each["text"] for each in texts if each["covered"]] == [], name


def test_the_keyboard_scrolls_what_is_too_wide(crowded, show):
    page = show(crowded, 390)
    for name in "Wide", "bars":
        page.keyboard.press("Tab")
        region = page.get_by_role("region", name=name)
        expect(region).to_be_focused()
        expect(region).to_have_css("outline-style", "solid")
        page.keyboard.press("ArrowRight")
        expect(region).not_to_have_js_property("scrollLeft", 0)


def test_three_planners_fit_side_by_side_on_a_phone(show, tmp_path):
    rows = [["Start-up delay (median / max)", *["838 ms / 4.47 s"] * 3]]
    table = Table("Viewers", ["", "rcdn", "cad", "joint"], rows)
    page = show(write_page(tmp_path, "Three", notes=[], tables=[table], exhibits=[]), 390)
    last = page.locator("td").last.bounding_box()
    assert last["x"] + last["width"] <= 390


def test_row_labels_stay_in_view_beside_the_last_column(crowded, show):
    page = show(crowded, 390)
    page.get_by_role("region", name="Wide").evaluate("region => region.scrollTo(1e6, 0)")
    heading, label = (each.bounding_box() for each in page.locator("tbody th span").all())
    last = page.locator("td").last.bounding_box()
    assert page.locator("tbody th").last.inner_text().endswith(f", 0 · {'W' * 60}")
    assert 0 < heading["x"] < heading["x"] + heading["width"] < 390
    assert 0 < label["x"] < label["x"] + label["width"] < last["x"] < 390 - last["width"]


@pytest.mark.parametrize(("scheme", "paper"), [("light", 1), ("dark", 0.1)])
def test_figures_follow_the_colour_scheme(saved, show, scheme, paper):
    page = show(saved[1], 390, scheme)
    for part in "#table-comparison", "#buffers img", "#network img":
        greys = imread(io.BytesIO(page.locator(part).screenshot()))[..., :3].mean(axis=2)
        assert np.median(greys) == pytest.approx(paper, abs=0.05), part
        assert abs(greys - paper).max() > 0.7, part


def test_the_page_works_offline_and_keeps_names_as_text(saved, browser):
    results, report = saved
    asked, trouble = [], []
    with browser.new_page(offline=True) as page:
        page.on("request", lambda request: asked.append(request.url))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: trouble.append(message.text))
        page.goto(report.as_uri())
        headings = page.locator("thead th").all_inner_texts()
        row = page.locator("tr", has_text="Inter-domain traffic").first.locator("td")
        shown = [float(text.split()[0]) for text in row.all_inner_texts()]
        boxes = [each.bounding_box() for each in page.locator("figure :is(svg, img)").all()]
        assert page.locator("script, [onerror]").count() == 0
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
