import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import fewsense
from fewsense import InputError, Model, Notice
from fewsense.simulators import Scenario, Site
from fewsense.simulators.plants import heated_plate
from harness.support import cli

ROOMS = Model(
    [[0.8, 0.1], [0.1, 0.8]],
    np.eye(2),
    1e-4,
    0.01,
    0.5,
    B=[1, 0],
    x_op=20,
    sensors=["hall", "oven"],
    inputs=["heater"],
)
HEATING = {"inputs": [{"name": "heater", "value": 1.5, "start": 20}]}
SLAVE = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Rooms(Fmi2Slave):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.oven, self.hall, self.heater = 20.0, 20.0, 0.0
        self.register_variable(Real("oven", causality=Fmi2Causality.output))
        self.register_variable(Real("heater", causality=Fmi2Causality.input))
        self.register_variable(Real("hall", causality=Fmi2Causality.output))

    def do_step(self, t, dt):
        hall, oven = self.hall - 20, self.oven - 20
        self.hall, self.oven = 20 + 0.8 * hall + 0.1 * oven + self.heater, 20 + 0.1 * hall + 0.8 * oven
        return True
"""


def heated_rooms(steps):
    heater = 1.5 * (np.arange(steps) >= 20)
    return 20 + scipy.signal.dlsim((ROOMS.A, ROOMS.B, ROOMS.C, ROOMS.D, 1), heater)[1]


def readings(site, steps):
    return np.array([moment.readings for moment in site.moments(0, steps)])


def test_the_rig_shows_a_wrong_model(fewsense_rig):
    plate = heated_plate(side=4, modes=4)
    plan = fewsense.select(plate, budget=4)
    right = fewsense_rig(plan, plant=plate.subset(range(15, -1, -1)), steps=150)
    right.assert_error_within(1.1)
    assert right.error() == pytest.approx(plan.predicted.unchosen, rel=0.1) and 0.92 < right.coverage() < 0.98
    shifted = np.where(plan.heard, 20.0, 21.0)
    wrong = fewsense_rig(plan, plant=plate.replace(offset=shifted), steps=60)
    assert wrong.error() == pytest.approx(1, abs=0.1)
    with pytest.raises(AssertionError, match="RMS error"):
        wrong.assert_error_within(1.5)


def test_a_function_is_driven_by_the_scenarios_inputs(fewsense_rig):
    x, rng, times = np.zeros(2), np.random.default_rng(0), []

    def rooms(t, inputs):
        nonlocal x
        assert inputs["heater"] == inputs[0] == dict(inputs)["heater"]
        (hall, oven), x = 20 + x + 0.1 * rng.normal(size=2), ROOMS.A @ x + ROOMS.B @ inputs
        times.append(t)
        return {"oven": oven, "hall": hall}

    trial = fewsense_rig(fewsense.plan_for(ROOMS, ["hall"]), plant=rooms, steps=80, scenario=HEATING)
    assert times == [0.5 * k for k in range(80)] and trial.steps[-1].virtual["oven"].value == pytest.approx(
        25, abs=0.1
    )
    trial.assert_error_within(1.2)


def test_a_log_is_played_whole_with_its_faults(fewsense_rig):
    log = pd.DataFrame(heated_rooms(70), columns=ROOMS.sensors).assign(heater=1.5 * (np.arange(70) >= 20))
    log[["hall", "oven"]] += 0.1 * np.random.default_rng(0).normal(size=(70, 2))
    spike = {"faults": [{"kind": "spike", "size": 100, "start": 50, "stop": 51}]}
    trial = fewsense_rig(fewsense.plan_for(ROOMS, ["hall"]), plant=log, scenario=spike)
    assert len(trial.steps) == 70 and abs(trial.steps[50].readings[0] - log.hall[50]) == pytest.approx(10)
    trial.assert_error_within(1.2)


def test_a_finer_model_is_stepped_to_the_plans_beat():
    fine = Model([[0.5]], [[1]], 0, 0, dt=0.125, x0=256, P0=0, sensors=["hall"])
    with pytest.warns(Notice, match="has no 'oven'"):
        site = Site(ROOMS, plant=fine)
    np.testing.assert_allclose(readings(site, 3), [[256, np.nan], [16, np.nan], [1, np.nan]], atol=1e-3)
    with pytest.raises(InputError, match="no 'oven', which must be heard"):
        Site(ROOMS, plant=fine, chosen=["oven"])
    with pytest.raises(InputError, match="whole fraction"):
        Site(ROOMS, plant=fine.replace(dt=0.3))
    with pytest.raises(InputError, match="must return 2 readings"):
        readings(Site(ROOMS, plant=lambda t, inputs: [1, 2, 3]), 1)


@pytest.fixture(scope="module")
def rooms_fmu(tmp_path_factory):
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "rooms.py").write_text(SLAVE)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "rooms.py"], cwd=folder, check=True)
    return folder / "Rooms.fmu"


def test_an_fmu_follows_its_equations_by_name(rooms_fmu, fewsense_rig):
    exact = ROOMS.replace(R=1e-12)
    np.testing.assert_allclose(
        readings(Site(exact, Scenario(**HEATING), plant=rooms_fmu), 40), heated_rooms(40), atol=1e-4
    )
    late = HEATING | {"devices": [{"phase": 0.3}], "faults": [{"kind": "loss", "probability": 0.1}]}
    fewsense_rig(
        fewsense.plan_for(ROOMS, ["hall"]), plant=rooms_fmu, steps=80, scenario=late
    ).assert_error_within(1.2)
    with pytest.raises(InputError, match=r"no variable for the input 'heating'.*'heater'"):
        Site(ROOMS.replace(inputs=["heating"]), plant=rooms_fmu)


def test_simulate_takes_each_kind(rooms_fmu, fewsense_broker, tmp_path):
    fewsense.plan_for(ROOMS, ["hall"]).save(tmp_path / "plan.json")
    (tmp_path / "plant.py").write_text("def read(t, inputs):\n    return {'hall': t}\n")
    (tmp_path / "broken.fmu").write_text("nothing")
    flags = (
        "simulate",
        tmp_path / "plan.json",
        "--broker",
        fewsense_broker,
        "--speed",
        0,
        "--steps",
        5,
        "--plant",
    )
    assert "Published 11 messages" in cli(*flags, rooms_fmu).stdout
    assert "Published 6 messages" in cli(*flags, f"{tmp_path}/plant.py:read").stdout
    assert "no FMU, or a damaged one" in cli(*flags, tmp_path / "broken.fmu", status=2).stderr


def test_steps_at_the_sensors_own_phase_are_scored_at_that_time(fewsense_rig):
    walk = Model([[0.99]], [[1], [1]], 1, 1e-4)
    for plant in (None, walk.replace()):
        trial = fewsense_rig(
            fewsense.plan_for(walk, [0]), plant=plant, steps=90, scenario={"devices": [{"phase": 0.4}]}
        )
        trial.assert_error_within(1.3, skip=30)
