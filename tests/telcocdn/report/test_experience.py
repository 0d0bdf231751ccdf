"""What comparisons and reports say of the viewers' experience, and of how it was found."""

import pytest

from telcocdn import Results, load_results
from telcocdn.report.caveats import run_warnings
from telcocdn.report.comparison import compared, comparison_tables
from telcocdn.report.distributions import distribution_figures
from telcocdn.report.latex import latex_table
from telcocdn.report.remarks import notes
from tests.support.results import RELEASE, records, run_with, scenario_with


@pytest.fixture(scope="module")
def results():
    smooth = {"segments": 2, "bitrate_bps": 4e6}
    figures = {"transcode_latency_s": None, "stalled_s": 0, "isp_background_bytes": 0}
    stalled = records(smooth, smooth | {"stalled_s": 6})
    runs = [
        run_with("a", metrics=figures, sessions=records(smooth), model="replay"),
        run_with("b", metrics=figures | {"stalled_s": 6}, sessions=stalled, model="flows"),
    ]
    runs[1]["session_step"] = 3
    return Results.of(scenario_with(), runs)


def shown(runs):
    tables = comparison_tables(compared(runs, None)).values()
    return {label: cells for rows in tables for label, *cells in rows}


def test_a_comparison_has_the_score_the_time_stalled_and_the_model(results):
    rows = shown(results.runs)
    assert rows["QoE score (Mbps)"] == ["4.000", "-2.000"]
    assert (rows["Time stalled"][1], rows["Share of time stalled"]) == ("6 s", ["0.0%", "60.0%"])
    assert rows["Simulator's model"] == ["replay", "flows"]
    assert not any(label.startswith(("Transcoding", "Background")) for label in rows)
    loaded = shown([run_with(metrics={"isp_background_bytes": 2e6})])
    assert loaded["Background on the ISP's links"] == ["2 MB"]


def test_released_results_were_replayed_and_get_their_peaks_apart():
    run = load_results(RELEASE / "results").runs[0]
    rows = shown([run])
    assert rows["Simulator's model"] == ["replay"]
    assert rows["Peak use, busiest ISP link"] == ["9 Mbps"]
    assert rows["Peak use, busiest ingress link"] == ["12.2 Mbps"]


def test_the_notes_state_weights_models_and_sampling(results):
    text = " ".join(notes(results.scenario, results.runs, None))
    for part in "4 Mbps for each second stalled", "replay for a; and flows for b", "one in 3":
        assert part in text
    assert "without packets or loss" in text


@pytest.mark.parametrize(
    ("run", "said"),
    [
        ({"model": "flows", "utilization": 0.95}, "x: the link from origin to A was full;"),
        ({"model": "flows", "utilization": 0.8}, ""),
        ({"utilization": 2.5}, "x: the link from origin to A is asked for 250%"),
        ({"metrics": {"unstarted_sessions": 2}}, "x: 2 of the sessions never started"),
    ],
)
def test_warnings(run, said):
    text = "".join(run_warnings([run_with(**run)], emulated=False))
    assert text.startswith(said)
    assert bool(text) == bool(said)


def test_distributions_that_are_all_zero_are_not_drawn(results):
    drawn = {each.name: each.figure for each in distribution_figures(results.runs)}
    assert list(drawn) == ["cdf-qoe", "cdf-bitrate", "cdf-stalled"]
    seconds, shares = drawn["cdf-stalled"].axes[0].lines[1].get_data()
    assert (shares[seconds == 0].max(), seconds.max()) == (0.5, 6)


def test_a_report_removes_only_the_files_of_the_one_before(results, tmp_path):
    (tmp_path / "report.html").write_text('<figure id="old"> <section id="table-old">')
    for name in "figures/old.svg", "figures/old.pdf", "tables/old.tex", "figures/mine.svg":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    results.save(tmp_path)
    assert not list(tmp_path.glob("*/old.*"))
    svg, pdf = ({path.stem for path in tmp_path.glob(f"figures/*.{end}")} for end in ("svg", "pdf"))
    assert svg == pdf | {"mine"}
    assert "transcoding-latency" not in svg
    assert (tmp_path / "figures/cdf-qoe.pdf").read_bytes().startswith(b"%PDF")
    assert r"QoE score (Mbps) & 4.000 & $-$2.000 \\" in (
        (tmp_path / "tables/comparison.tex").read_text()
    )
    assert load_results(tmp_path).runs == results.runs


def test_latex_keeps_names_as_text():
    text = latex_table("a\n\\bad", ["", r"\input{x}&_"], [["[1]--$", "5% ± 1"], ["  *~", "#"]])
    assert text.splitlines() == [
        r"% a \textbackslash{}bad",
        r"\begin{tabular}{lr}",
        r"\toprule",
        r" & \textbackslash{}input\{x\}\&\_ \\",
        r"\midrule",
        r"{[}1{]}-{}-\$ & 5\% $\pm$ 1 \\",
        r"\quad {*}\textasciitilde{} & \# \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
