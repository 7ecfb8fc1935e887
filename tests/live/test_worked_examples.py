"""The two examples of docs/examples.md, on third-party data."""

import json
import re
import tarfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.simulators import DryRun, Site
from harness.brokers import Probe, wait_until
from harness.filter_oracles import filterpy_run
from harness.support import ROOT, cli, real_data

# Later in the month two chosen stations stray by several degrees, and are taken out.
SOUND_HOURS = 640


def virtual_rmse(plan, states, readings):
    errors = np.delete(states @ plan.model.C.T + plan.model.offset - readings, plan.indices, axis=1)
    return np.sqrt(np.nanmean(errors**2))


class Pairs(list, fewsense.Observer):
    on_shadow = list.append


@pytest.mark.parametrize("shadow", ["always", "off"])
def test_brittany_temperatures(shadow):
    plan = fewsense.select(fewsense.load_model(real_data("molene/model.npz")), budget=8)
    readings = pd.read_csv(real_data("molene/temperature.csv"), index_col=0).to_numpy()
    run = DryRun(plan, Settings(shadow=shadow), [pairs := Pairs()])
    steps = list(run.play(Site(plan.model, log=(readings, None))))
    expected = filterpy_run(plan.model.subset(plan.indices), readings[:, plan.indices])[0]
    states = np.array([step.estimate.x for step in steps])
    # With no shadow, spares are called in as witnesses at the first doubt.
    listened_to = np.array([np.isin(np.arange(plan.model.m), step.sensors) for step in steps])
    exact = filterpy_run(plan.model, np.where(listened_to, readings, np.nan)[:SOUND_HOURS])[0]
    assert_allclose(states[:SOUND_HOURS], exact, atol=1e-8)
    assert virtual_rmse(plan, states, readings) <= virtual_rmse(plan, expected, readings)
    assert listened_to.any(axis=0).sum() <= 8 + 6  # spares and witnesses for the two stations
    if shadow == "always":
        everyone = filterpy_run(plan.model, readings[:SOUND_HOURS])[0]
        assert_allclose([pair.shadow.estimate.x for pair in pairs[:SOUND_HOURS]], everyone, atol=1e-8)


@pytest.mark.slow
def test_the_commands_play_brittany_s_month_over_a_broker(tmp_path, mosquitto, start):
    log, path = real_data("molene/temperature.csv"), tmp_path / "plan.json"
    cli("select", real_data("molene/model.npz"), "-o", path, "--budget", 8)
    with Probe(mosquitto.url) as probe:
        start("run", path, "--broker", mosquitto.url, "--clock", "data", "--shadow", "off", "--max-wait", 3)
        probe.status()
        cli("simulate", path, "--broker", mosquitto.url, "--log", log, "--speed", 0, "--lock-step")
        estimates = probe.count("estimate", 744)
    assert [message["t"] for message in estimates] == [1388534400 + 3600 * k for k in range(744)]
    chosen = {f"sensors/{name}" for name in fewsense.load_plan(path).names}
    assert chosen <= mosquitto.subscriptions("fewsense-main-main")
    assert not mosquitto.subscriptions("fewsense-main-shadow")


def test_the_pages_steps_turn_the_stations_files_into_the_log(tmp_path, monkeypatch):
    """On an archive in the published layout: a comma after each row, `mq` for missing, and a last line."""
    monkeypatch.chdir(tmp_path)
    with tarfile.open("RADOMEH.tar.gz", "w:gz") as archive:
        for hour, second in enumerate(["281.35", "mq"]):
            rows = [
                f"{name},2014010{hour + 1}000000,1,{t},"
                for name, t in ((22016001, 280.15), (29021001, second))
            ]
            (path := tmp_path / f"{hour}.txt").write_text(
                "\n".join(["numer_sta,date,td,t,", *rows, "2 rows"])
            )
            archive.add(path, f"RADOMEH/{path.name}")
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/examples.md").read_text("utf-8"), re.DOTALL)[1], {})
    log = pd.read_csv("temperature.csv", index_col="time", parse_dates=True)
    assert list(log) == ["22016001", "29021001"] and log.index[1] == pd.Timestamp("2014-01-02", tz="UTC")
    assert_allclose(log, [[7, 8.2], [7, np.nan]])


@pytest.mark.slow
def test_a_building_is_estimated_as_well_as_predicted(tmp_path, mosquitto, start):
    path, steps = tmp_path / "plan.json", 2000
    flags = (
        "--continuous",
        "--dt",
        0.01,
        "--candidates",
        "states",
        "--process-noise",
        1,
        "--measurement-noise",
        0.01,
    )
    cli("select", real_data("models/building.mat"), "-o", path, *flags)
    with Probe(mosquitto.url) as probe:
        start(
            "run", path, "--broker", mosquitto.url, "--clock", "data", "--shadow", "always", "--max-wait", 20
        )
        probe.status()
        cli("simulate", path, "--broker", mosquitto.url, "--steps", steps, "--speed", 0)
        wait_until(lambda: min(len(probe[topic]) for topic in ("truth", "estimate", "shadow")) == steps, 90)
        truth, few, full = (
            np.array([m["x"] for m in probe[topic]]) for topic in ("truth", "estimate", "shadow")
        )
    predicted = json.loads(path.read_text())["predicted"]
    assert np.sqrt(np.mean((few - truth)[200:] ** 2)) == pytest.approx(predicted["chosen"], rel=0.1)
    assert np.sqrt(np.mean((full - truth)[200:] ** 2)) == pytest.approx(predicted["full"], rel=0.1)
