import dataclasses
import json

import numpy as np
import pytest

from fewsense import InputError, Notice, load_plan, select, select_actuators
from fewsense.models.files import save_model
from fewsense.selection.choose import plan_for
from fewsense.selection.plans.assessment import sensor_errors
from harness.selection_oracles import posterior_of
from harness.support import ROOT, random_model

SAMPLE = ROOT / "tests" / "samples" / "plan-v1.json"


@pytest.mark.parametrize(
    "options",
    [
        {"method": "spectral"},
        {"budget": 3, "survive": 1, "costs": range(8), "groups": [[0, 1]], "states": ["x1"]},
    ],
)
def test_a_plan_reads_back_exactly(tmp_path, options):
    model = random_model(3, 8, correlated=True, B=np.ones((3, 2)), offset=0.1, sensors=list('aé"<\\ 7\n'))
    plan = select(model, **options)
    plan.save(tmp_path / "plan.json")
    again = load_plan(tmp_path / "plan.json")
    assert again.model.fingerprint == model.fingerprint
    for field in dataclasses.fields(plan)[1:]:
        assert getattr(again, field.name) == getattr(plan, field.name)
    document = json.loads((tmp_path / "plan.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["samples"]) == (1, plan.samples)
    assert list(document["sensors"][0]) == ["name", "index", "weight", "count", "probability"]
    assert {"epsilon", "horizon", "whitened"} <= set(document["certificate"])


def test_rotation_and_positions_read_back(tmp_path):
    positions = np.array([[0.5, 1], [np.nan, np.nan], [2, 3], [4, -5]])
    rotation = (("s3", "s1"), (), ("s2",))
    plan = dataclasses.replace(plan_for(random_model(2, 4), [0]), rotation=rotation, positions=positions)
    plan.save(tmp_path / "plan.json")
    document = json.loads((tmp_path / "plan.json").read_text(), parse_constant=pytest.fail)
    assert document["rotation"] == [["s3", "s1"], [], ["s2"]]
    again = load_plan(tmp_path / "plan.json")
    assert again.rotation == rotation
    assert [turn.tolist() for turn in again.turns] == [[3, 1], [], [2]]
    np.testing.assert_array_equal(again.positions, positions)


def test_the_sample_of_format_1_still_means_the_same():
    plan = load_plan(SAMPLE)
    assert (plan.method, plan.model.dt, plan.rules.required) == ("certified", 60, (0,))
    fresh = plan_for(plan.model, plan.names, plan.weights, horizon=plan.certificate.horizon)
    assert fresh.certificate.epsilon == pytest.approx(plan.certificate.epsilon)
    assert fresh.predicted.chosen == pytest.approx(plan.predicted.chosen)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda plan: plan.update(format=3), "format 3.*Upgrade"),
        (lambda plan: plan.pop("format"), "not a plan"),
        (lambda plan: plan.pop("certificate"), "certificate is missing"),
        (lambda plan: plan.update(sensors=[]), "sensors is empty"),
        (lambda plan: plan.update(sensors=plan["sensors"] * 2), "repeated"),
        (lambda plan: plan["sensors"][0].update(weight="1"), r"sensors\[0\].weight must be a number"),
        (lambda plan: plan["sensors"][0].update(weight=0), "above zero"),
        (lambda plan: plan["sensors"][0].update(index=99), "index 99"),
        (lambda plan: plan["rules"].update(forbidden=[-1]), "rules names a sensor"),
        (lambda plan: plan.update(rotation=[["nobody"]]), r"rotation\[0\] must name unchosen"),
        (lambda plan: plan.update(rotation=[[], [plan["sensors"][0]["name"]]]), r"rotation\[1\]"),
        (lambda plan: plan.update(positions=[[1, 2]]), r"positions must hold \[x, y\]"),
        (lambda plan: plan["model"].pop("R"), "model.R is missing"),
        (lambda plan: plan["model"]["A"].pop(), "must be square"),
    ],
)
def test_a_damaged_plan_says_where(tmp_path, damage, message):
    document = json.loads(SAMPLE.read_text(encoding="utf-8"))
    damage(document)
    (tmp_path / "plan.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"plan.json: .*{message}"):
        load_plan(tmp_path / "plan.json")


def test_a_plan_past_the_size_limit_is_refused_unread_and_told_of_when_written(tmp_path, monkeypatch):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(3 * 10**9)
    with pytest.raises(InputError, match=r"huge.json: the file is 3,000.0 MB, and the limit .* 256 MB"):
        load_plan(tmp_path / "huge.json")
    plan = load_plan(SAMPLE)
    monkeypatch.setenv("FEWSENSE_LARGEST_FILE_MB", "0.0001")
    with pytest.warns(Notice, match="would be refused"):
        plan.save(tmp_path / "plan.json")


def test_a_released_plan_gets_each_sensors_error_worked_out():
    plan = load_plan(SAMPLE)
    readings = plan.model.C @ posterior_of(plan.model, plan.indices) @ plan.model.C.T + plan.model.R
    assert sensor_errors(plan) == pytest.approx(np.sqrt(readings.diagonal()))


def test_other_files_are_named_for_what_they_are(tmp_path):
    model = random_model(2, 3, B=np.eye(2))
    for name in ("model.npz", "model.json"):
        save_model(model, tmp_path / name)
    select_actuators(model).save(tmp_path / "actuators.json")
    (tmp_path / "cut.json").write_bytes(SAMPLE.read_bytes()[:300])
    expected = {
        "model.npz": "a model file, not a plan",
        "model.json": "a model file, not a plan",
        "actuators.json": "chose actuators",
        "cut.json": "breaks at line",
        "absent.json": "No such file",
    }
    for name, message in expected.items():
        with pytest.raises(InputError, match=message):
            load_plan(tmp_path / name)
