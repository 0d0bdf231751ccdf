import pandas

from programs import telcocdn

SMALL = ["catalog.videos=100", "catalog.duration=20 s", "viewing.duration=2 min"]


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
