import csv
import json

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

from fewsense import InputError
from fewsense.replay.session import Replay
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.filter.roster import weights_of
from fewsense.selection.choose import plan_for
from harness.logs import frame
from harness.support import cli, random_model

NAMES = ["007", "=1+1", 'a,"b"', "<script>$x^$", "café"]
MODEL = random_model(3, 5, sensors=NAMES, dt=3600, offset=np.arange(5), x0=[1, 0, -1])
PLAN = plan_for(MODEL, ["007", 'a,"b"'], [1.5, 0.5])
CHOSEN, OTHERS = [0, 2], [1, 3, 4]


def simulated(steps):
    rng, x, rows = np.random.default_rng(0), MODEL.x0, []
    for _ in range(steps):
        rows.append(MODEL.C @ x + MODEL.offset + np.sqrt(MODEL.variances) * rng.normal(size=5))
        x = MODEL.A @ x + np.linalg.cholesky(MODEL.Q) @ rng.normal(size=3)
    values = np.where(rng.random((steps, 5)) < 0.1, np.nan, rows)
    values[40:55] = np.nan
    return frame(values, NAMES)


LOG = simulated(300)


def by_filterpy(heard):
    """Each sensor's estimate, and the deviation of its reading from that."""
    oracle = KalmanFilter(3, 1)
    oracle.F, oracle.Q, oracle.x, oracle.P = MODEL.A, MODEL.Q, MODEL.x0.copy(), MODEL.P0.copy()
    values, deviations = [], []
    for row in LOG.to_numpy() - MODEL.offset:
        for sensor in heard:
            if np.isfinite(row[sensor]):
                oracle.update(row[sensor], R=MODEL.variances[sensor], H=MODEL.C[[sensor]])
        values.append(MODEL.C @ oracle.x + MODEL.offset)
        deviations.append(np.sqrt(np.diag(MODEL.C @ oracle.P @ MODEL.C.T) + MODEL.variances))
        oracle.predict()
    return np.array(values), np.array(deviations)


@pytest.fixture
def folder(tmp_path):
    PLAN.save(tmp_path / "plan.json")
    LOG.dropna(how="all").to_csv(tmp_path / "log.csv")
    return tmp_path


def test_estimates_scores_and_report(folder):
    flags = "--std", "--states", "--json", "--report", "report.html"
    summary = json.loads(cli("replay", "plan.json", "log.csv", "-o", "out.csv", *flags, cwd=folder).stdout)
    out = pd.read_csv(folder / "out.csv", index_col=0)
    assert out.index.tolist() == LOG.index.astype(str).tolist()
    assert out.columns[:6].tolist() == ["007", "'=1+1", 'a,"b"', "<script>$x^$", "café", "007.std"]
    np.testing.assert_allclose(out.iloc[:, :10], np.hstack(by_filterpy(CHOSEN)), atol=1e-8)
    np.testing.assert_allclose(
        out[["state.x0", "state.x1", "state.x2"]] @ MODEL.C.T + MODEL.offset, out.iloc[:, :5]
    )

    for figures, heard in ((summary, CHOSEN), (summary["full"], range(5))):
        values, deviations = by_filterpy(heard)
        errors = (values - LOG.to_numpy())[:, OTHERS]
        each = np.sqrt(np.nanmean(errors**2, axis=0))
        assert figures["rmse"] == pytest.approx(np.sqrt(np.nanmean(errors**2)))
        assert figures["worst"] == {"sensor": NAMES[OTHERS[each.argmax()]], "rmse": pytest.approx(each.max())}
        held = np.abs(errors) < 1.959964 * deviations[:, OTHERS]
        assert figures["coverage"] == pytest.approx(held.sum() / np.isfinite(errors).sum())
    assert 0.92 < summary["coverage"] < 0.98

    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == 3
    assert "<script" not in page
    assert "&lt;script&gt;$x^$" in page


def test_only_the_chosen_sensors_are_needed_and_no_time(folder):
    LOG.iloc[:, CHOSEN[::-1]].to_csv(folder / "log.csv", index=False)
    said = cli(
        "replay", "plan.json", "log.csv", "-o", "out.csv", "--report", "report.html", cwd=folder
    ).stdout
    assert "not checked" in said
    with open(folder / "out.csv", newline="") as file:
        _, *rows = csv.reader(file)
    np.testing.assert_allclose(np.array(rows, dtype=float), by_filterpy(CHOSEN)[0], atol=1e-8)
    assert "nothing to check" in (folder / "report.html").read_text()
    assert Replay(PLAN, folder / "out.csv").log.sensors == tuple(NAMES)


def test_bad_input_leaves_the_output_as_it_was(folder):
    (folder / "out.csv").write_text("precious")
    LOG.rename(columns={"007": "7"}).to_csv(folder / "other.csv")
    refusal = cli("replay", "plan.json", "other.csv", "-o", "out.csv", cwd=folder, status=2)
    assert refusal.stderr.startswith("other.csv: the log has no readings of '007'")
    assert (folder / "out.csv").read_text() == "precious"
    assert (
        "already uses" in cli("replay", "plan.json", "log.csv", "-o", "log.csv", cwd=folder, status=2).stderr
    )
    with pytest.raises(InputError, match="have no readings"):
        Replay(PLAN, LOG.assign(**dict.fromkeys(PLAN.names, np.nan)))
    with pytest.raises(InputError, match="estimator"):
        Replay(PLAN, LOG, estimator="particle")


@pytest.mark.parametrize("settings", [{}, {"estimator": "rls", "forgetting": 0.9}])
def test_replay_equals_the_engine_fed_reading_by_reading(settings, monkeypatch):
    monkeypatch.setattr("fewsense.replay.session._BLOCK_CELLS", 100)
    log = LOG[60:].copy()
    log.iloc[0], log.iloc[-1], log.iloc[100, 0] = 0.0, 0.0, 500.0
    engine, steps = Engine(MODEL, weights_of(PLAN), Settings(clock="data", **settings)), []
    for now, (time, row) in enumerate(log.iterrows()):
        for sensor in CHOSEN:
            if np.isfinite(row.iloc[sensor]):
                engine.reading(sensor, row.iloc[sensor], time.timestamp(), 10.0 * now)
        steps += engine.advance(10.0 * now + 5)
    replay = Replay(PLAN, log, **settings)
    live = np.array([step.estimate.x for step in steps]) @ MODEL.C.T + MODEL.offset
    np.testing.assert_allclose(replay.estimates(), live, atol=1e-8)
    assert replay.log.first_step == steps[0].step
    assert settings or replay.rejected == 1


def test_inputs_come_from_the_log():
    model = random_model(2, 2, B=[[1.0], [0.5]], D=[[0.0], [2.0]], inputs=["heat"], P0=0, Q=0)
    heat, x, rows = np.repeat([0.0, 3.0, -1.0], 10), np.zeros(2), []
    for u in heat:
        rows.append(model.C @ x + model.D[:, 0] * u)
        x = model.A @ x + model.B[:, 0] * u
    log = pd.DataFrame(rows, columns=["s0", "s1"]).assign(heat=np.where(np.arange(30) % 10, np.nan, heat))
    np.testing.assert_allclose(Replay(plan_for(model, ["s0"]), log).estimates(), rows, atol=1e-10)
