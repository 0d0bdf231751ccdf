import pandas
import pytest

from telcocdn import load_scenario, simulate
from tests.support.programs import telcocdn

SMALL = ["catalog.videos=100", "catalog.duration=20 s", "viewing.duration=2 min"]


@pytest.mark.thorough
def test_the_cad_study_on_a_small_catalog(tmp_path):
    changes = [f"--set={change}" for change in SMALL]
    done = telcocdn(
        "reproduce", "cad", "--no-emulation", "--seeds=1", f"--out={tmp_path}", *changes
    )
    assert done.returncode == 0, done.stderr
    runs = pandas.read_csv(tmp_path / "runs.csv")
    assert len(runs) == 3 * (6 + 2) * 4  # Rankings × (storages + other q) × planners
    base = runs.query("`topology.storage` == '10%' and `demand.q` == 10")
    sent = base.query("`demand.similarity` == 0.5").set_index("planner")["interdomain_bytes"]
    # The same setting, simulated with no study and no sweep around it
    setting = "topology.storage=10%", "demand.q=10", "demand.similarity=0.5"
    alone = simulate(load_scenario("cad-paper", overrides=[*SMALL, *setting]), "rcdn,cad").rows()
    assert [row["interdomain_bytes"] for row in alone] == [sent["rcdn"], sent["cad"]]
    assert f"{1 - sent['cad'] / sent['rcdn']:.0%}" in done.stdout
    assert runs.query("planner == 'cad-no-transcoding'")["transcoded_bytes"].sum() == 0
    assert runs.query("planner == 'cad'")["transcoded_bytes"].sum() > 0
    assert "catalog.videos=100" in (tmp_path / "report.html").read_text()


def test_an_unknown_paper_is_refused():
    done = telcocdn("reproduce", "cda")
    assert done.returncode == 2
    assert "cad" in done.stderr


def test_a_field_that_the_study_varies_cannot_be_set(tmp_path):
    done = telcocdn("reproduce", "cad", "--no-emulation", f"--out={tmp_path}", "--set=demand.q=50")
    assert done.returncode == 2
    assert "--set demand.q: the reproduction varies this itself" in done.stderr


@pytest.mark.thorough
def test_the_multi_tenant_study_on_a_small_catalog(tmp_path):
    small = "catalog.videos=100", "catalog.duration=1 min", "demand.viewers=0.01"
    short = "viewing.duration=7 h", "planning.history=2 h", "viewing.start=182 h"
    changes = [f"--set={change}" for change in (*small, *short)]
    done = telcocdn("reproduce", "claeys", "--seeds=1", f"--out={tmp_path}", *changes)
    assert done.returncode == 0, done.stderr
    runs = pandas.read_csv(tmp_path / "runs.csv")
    assert len(runs) == 9 + 8 + 16 + 4  # Table III, Table IV, the sweeps and other planners
    ilp = runs.query("planner == 'tenant-ilp' and `tenants.lease` == '20%'")
    sent = ilp.set_index("planning_demand")["streamed_ingress_bps"]
    assert 0 < sent["perfect"] < sent["weekly"]
    assert "(360)" in done.stdout
    assert len([*tmp_path.glob("figures/*.svg")]) == 3 + 5  # Figures 3a to 3c, and 5 to 9


@pytest.mark.thorough
def test_the_experience_study_on_a_short_run(tmp_path):
    short = ["viewing.duration=10 s", "catalog.videos=4", "topology.storage=15%"]
    changes = [f"--set={change}" for change in short]
    done = telcocdn(
        "reproduce", "experience", "--no-emulation", "--seeds=1", f"--out={tmp_path}", *changes
    )
    assert done.returncode == 0, done.stderr
    # The same two runs, simulated with no study around them
    ecmp = "planners.ecmp={use: joint, routing: ecmp}"
    alone = simulate(load_scenario("congested", overrides=[*short, ecmp]), "joint,ecmp").rows()
    lines = (tmp_path / "tables/gains.tex").read_text().splitlines()
    scores = lines[next(at for at, line in enumerate(lines) if "over ECMP" in line) + 1].split("&")
    gain = float(scores[2].strip(" $").replace("$", ""))
    assert gain == pytest.approx(alone[0]["qoe"] - alone[1]["qoe"], abs=6e-4)
