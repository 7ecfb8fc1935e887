"""Files that f906dd6 wrote or read, with the optional keys that it added."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewsense
from fewsense.runtime.checkpoint import CheckpointFile
from fewsense.runtime.config.config_file import load_settings
from fewsense.runtime.config.settings import Settings
from fewsense.simulators import DryRun, Site, load_scenario
from harness.support import ROOT

FILES = ROOT / "tests/samples/files-f906dd6"
FINGERPRINT = "2b79e81c1a8f45b9700bdfef945b1d090eef42a538337b57bacf66eeb6de5efd"


def test_a_model_opens_whole_and_does_not_begin_to_learn(tmp_path):
    model = fewsense.load_model(FILES / "model.npz")
    assert model.fingerprint == FINGERPRINT and model.fitted and not model.learns
    model.save(tmp_path / "again.npz")
    with np.load(FILES / "model.npz") as stored, np.load(tmp_path / "again.npz") as again:
        for key in stored:
            assert_array_equal(again[key], stored[key], key)


def test_a_plan_its_checkpoint_and_a_scenario_run_on(tmp_path):
    plan = fewsense.load_plan(FILES / "plan.json")
    assert plan.names == ("room0", "room1") and len(plan.rotation) == 9
    shutil.copy(FILES / "main.checkpoint.json", tmp_path)
    checkpoint, _ = CheckpointFile(tmp_path, "main", plan.model, "data").load()
    run = DryRun(plan, Settings(clock="data"))
    run.resume(checkpoint)
    assert checkpoint.next_step == 28333363
    assert_allclose(run.engine.belief.estimate.x, [0.68842878, -0.01891718], atol=1e-8)
    scenario = load_scenario(FILES / "scenario.toml")
    assert (scenario.devices[0].batch, scenario.devices[0].on_change, scenario.faults[0].value) == (
        2,
        0.1,
        85,
    )
    assert len(list(DryRun(plan).play(Site(plan.model, scenario, chosen=plan.names), 30))) > 20


def test_a_configuration_maps_as_it_did():
    settings = load_settings(FILES / "site.toml")
    assert (settings.mqtt.alpn, settings.mqtt.max_in_flight) == ("mqtt", 50)
    assert settings.home_assistant.prefix == "house" and settings.sparkplug.rebirth
    assert not settings.protects
    room = settings.source("room2")
    assert (room.topic, room.availability_topic, room.match) == ("house/2", "house/2/state", {"id": 5})
    assert room.valid == pytest.approx((-20, 60)) and settings.source("room4").payload == "senml"
