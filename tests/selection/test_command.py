import json
import re

import control
import numpy as np
import pytest
import scipy.signal

from fewsense import Model, Replay, load_plan, select
from fewsense.cli.plan_summary import plan_summary, print_plan
from fewsense.models.files import save_model
from fewsense.reports.plan_report import write_plan_report
from fewsense.reports.replay_report import ReplayReport
from fewsense.selection.choose import plan_for
from fewsense.selection.plans.insight import Insight
from harness.selection_oracles import error_of
from harness.selection_systems import offset_site
from harness.support import cli, random_model

NAMES = ["<script>alert(1)</script>", "[red]$\\frac$", "a,b", "\x1b[2J", "e", "f", "g", "h"]


@pytest.fixture
def folder(tmp_path):
    save_model(random_model(3, 8, sensors=NAMES, B=np.eye(3)), tmp_path / "model.npz")
    return tmp_path


def test_select_prints_what_it_chose_and_keeps_names_as_text(folder):
    required = ",".join(f'"{name}"' for name in NAMES[:4])
    flags = ["--budget", 5, "--require", required, "--forbid", "e", "--report", "plan.html"]
    said = cli("select", "model.npz", "-o", "plan.json", *flags, cwd=folder).stdout
    plan = load_plan(folder / "plan.json")
    assert plan.names[:4] == tuple(NAMES[:4])
    assert "5 of 8 sensors" in said and NAMES[1] in said and "\x1b" not in said
    assert f"{plan.predicted.chosen:.4g}, against {plan.predicted.full:.4g}" in said
    assert f"ε       {plan.certificate.epsilon:.3g}" in said
    page = (folder / "plan.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert [source[:15] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/png;"] * 2


def test_the_json_summary_is_one_object(folder):
    summary = json.loads(cli("select", "model.npz", "--method", "spectral", "--json", cwd=folder).stdout)
    plan = load_plan(folder / "plan.json")
    assert (summary["sensors"], summary["epsilon"]) == (list(plan.names), plan.certificate.epsilon)
    assert summary["least_squares"]["error"] < summary["least_squares"]["bound"]


def test_actuators_from_the_command(folder):
    assert "2 of 3 actuators" in cli("select", "model.npz", "--actuators", "--budget", 2, cwd=folder).stdout


def test_bad_input_leaves_the_old_plan_alone(folder):
    (folder / "plan.json").write_text("old")
    done = cli("select", "model.npz", "--budget", 1, "--require", "e,f", status=2, cwd=folder)
    assert done.stderr.startswith("model.npz: the required sensors alone need 2 sensors")
    assert (folder / "plan.json").read_text() == "old"


def test_a_state_space_object_is_discretised_on_the_way():
    system = control.ss([[-1.0, 0], [1, -2]], [[1], [0]], [[0, 1]], 0)
    plan = select(system, budget=1, dt=0.1, candidates="states", process_noise=1, measurement_noise=0.1)
    assert plan.model.A[0, 0] == pytest.approx(np.exp(-0.1))
    assert plan.model.m == 2


def test_the_reports_figures_are_the_true_ones():
    model = random_model(4, 12)
    plan = select(model, budget=3)
    insight = Insight(plan)
    for loss in insight.losses():
        assert loss.error == pytest.approx(error_of(model, set(plan.indices) - set(loss.indices)))
    counts, errors = zip(*insight.curve(), strict=True)
    assert counts == tuple(range(1, 13))
    assert errors[-1] == pytest.approx(plan.predicted.full)
    assert sorted(row.chosen for row in insight.poorly_seen("states")) == pytest.approx(
        sorted(plan.predicted.chosen_std)
    )


def test_with_no_goal_the_trade_off_is_shown_and_its_advice_works(tmp_path):
    model = random_model(3, 8, fitted=True, units="kPa")
    model.save(tmp_path / "model.npz")
    said = cli("select", "model.npz", cwd=tmp_path).stdout
    count, limit = re.search(r"--budget (\d+), .* --max-error ([\d.]+)\.", said).groups()
    assert re.findall(r"^ +(\d) +[\d.]+ +[\d.]+$", said, re.M) == ["1", "2", "4"] and "in kPa" in said
    said = cli("select", "model.npz", "--max-error", limit, cwd=tmp_path).stdout
    plan = load_plan(tmp_path / "plan.json")
    assert len(plan.sensors) <= int(count) and "No goal" not in said
    assert re.search(
        rf"Worst sensor +'{plan.predicted.worst_sensor}': [\d.]+ kPa, with a limit of {limit}", said
    )


def test_a_rotating_plan_is_set_beside_fixed_sensors_and_its_page_leads_with_the_error(tmp_path, capsys):
    places = np.arange(12).reshape(6, 2)
    plan = select(offset_site(6).replace(units="<°C>"), budget=1, rotating=1, positions=places)
    print_plan(plan, tmp_path, None)
    said = capsys.readouterr().out
    assert (
        re.search(rf"2 fixed +{plan.predicted.all_fixed.unchosen:.4g}", said) and "Rotating is better" in said
    )
    assert plan_summary(plan)["rotation"]["better"] == "rotating"
    write_plan_report(plan, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert re.search("<b>(.*?)</b>", page)[1] == f"{plan.predicted.unchosen:.3g} &lt;°C&gt;"
    assert "A map of the sensors" in page and "Rotating beats" in page
    assert "ε" not in page and "Weight" not in page


def test_the_replay_page_sets_measured_beside_predicted_and_copying_in_the_sensors_unit(tmp_path):
    model = Model(0.9, [[1.0], [200.0]], 1, [0.01, 4], units="Pa", fitted=True)
    plan = select(model, budget=1, require=["s0"], normalise=True, positions=[[0, 0], [1, 1]])
    random = np.random.default_rng(0)
    state = scipy.signal.lfilter([1], [1, -0.9], random.normal(size=300))
    log = np.outer(state, [1, 200]) + random.normal(size=(300, 2)) * [0.1, 2]
    replay = Replay(plan, log)
    report = ReplayReport(replay)
    for block in replay.run():
        report.add(block)
    report.write(tmp_path / "replay.html")
    page = (tmp_path / "replay.html").read_text(encoding="utf-8")
    measured, copying = map(float, re.findall(r"<b>([\d.]+) Pa</b>RMSE", page))
    assert measured == pytest.approx(float(re.search(r"predicted ([\d.]+)<", page)[1]), rel=0.15)
    assert copying == pytest.approx(np.std(200 * log[:, 0] - log[:, 1]), rel=0.02)
    assert "A map of the sensors" in page and "hears them too" not in page


def test_the_report_warns_of_a_sensor_that_cannot_be_lost(tmp_path):
    model = Model(np.diag([1.1, 0.5]), np.eye(2), 1, 1, states=["runaway", "calm"])
    write_plan_report(plan_for(model, ["s0"]), tmp_path / "plan.html")
    assert "unbounded: hides runaway" in (tmp_path / "plan.html").read_text(encoding="utf-8")
