import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import fewsense
from fewsense.simulators.broker import embedded_broker, free_port
from fewsense.simulators.plants import heated_plate
from fewsense.simulators.scenario import Scenario, load_scenario
from fewsense.simulators.site import Site
from harness.brokers import Probe
from harness.support import ROOT, cli, random_model

MODEL = random_model(2, 3, radius=0.6, R=4.0)


def sent(*faults, steps=10, **scenario):
    """For sensor s1: the step in which each message went out, its stamp, and its error."""
    moments = list(Site(MODEL, Scenario(faults=faults, **scenario)).moments(0, steps))
    messages = [
        (k, json.loads(p))
        for k, moment in enumerate(moments)
        for t, p in moment.messages
        if t == "sensors/s1"
    ]
    return [(k, m["t"], round(m["v"] - moments[int(m["t"])].readings[1], 9)) for k, m in messages]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"kind": "death"}, []),
        ({"kind": "duplicate"}, [(3, 3, 0), (3, 3, 0), (4, 4, 0), (4, 4, 0)]),
        ({"kind": "delay", "steps": 2}, [(5, 3, 0), (6, 4, 0)]),
        ({"kind": "delay", "steps": 50}, [(9, 3, 0), (9, 4, 0)]),
        ({"kind": "bias", "size": 5}, [(3, 3, 10), (4, 4, 10)]),
        ({"kind": "drift", "size": 0.5}, [(3, 3, 1), (4, 4, 2)]),
        ({"kind": "skew", "seconds": 0.25}, [(3, 3.25, 0), (4, 4.25, 0)]),
    ],
)
def test_a_fault_acts_only_on_its_schedule(fault, expected):
    messages = sent(fault | {"sensors": "s1", "start": 3, "stop": 5})
    assert [message for message in messages if 3 <= message[1] < 5] == expected
    assert [m for m in messages if not 3 <= m[1] < 5] == [(k, k, 0) for k in range(10) if k not in (3, 4)]


def test_random_faults_are_seeded_and_strike_at_their_rate():
    loss = {"kind": "loss", "probability": 0.3}
    assert sent(loss, steps=500) == sent(loss, steps=500) != sent(loss, steps=500, seed=1)
    assert len(sent(loss, steps=500)) == pytest.approx(350, abs=40)
    assert {error for _, _, error in sent({"kind": "spike", "size": 3, "probability": 0.5}, steps=50)} == {
        -6,
        0,
        6,
    }
    stamps = [t for _, t, _ in sent({"kind": "reorder", "steps": 3}, steps=50)]
    assert stamps != sorted(stamps) == list(range(50))


def test_a_stuck_sensor_repeats_its_last_value():
    site = Site(MODEL, Scenario(faults=[{"kind": "stick", "start": 3, "stop": 6}]))
    values = [json.loads(moment.messages[0][1])["v"] for moment in site.moments(0, 8)]
    assert values[2:6] == [values[2]] * 4 and len(set(values)) == 5


def test_sensors_left_out_are_not_published():
    assert not sent(leave_out=["s1"])


def test_the_plant_has_the_models_statistics():
    model = random_model(2, 3, radius=0.6, correlated=True, offset=5)
    moments = list(Site(model, Scenario(leave_out=model.sensors)).moments(0, 8000))
    x, y = np.array([m.truth for m in moments]), np.array([m.readings for m in moments])
    assert_allclose(np.cov(x.T), solve_discrete_lyapunov(model.A, model.Q), rtol=0.15, atol=0.003)
    assert_allclose(np.cov((y - x @ model.C.T - 5).T), model.R, atol=0.04)


def test_the_plates_modes_are_orthogonal_on_its_grid():
    gram = heated_plate().C.T @ heated_plate().C
    assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[faults]]\nkind = 'spkie'", "faults.1: unknown kind 'spkie'. Did you mean 'spike'?"),
        ("[[faults]]\nkind = 'bias'", "needs `size`"),
        ("[[faults]]\nkind = 'death'\nsensors = 's9'", "has no sensor 's9'"),
        ("[[faults]]\nkind = 'death'\nsensors = 'chosen'", "needs a plan"),
        ("sede = 1", "Did you mean 'seed'?"),
    ],
)
def test_scenario_mistakes(tmp_path, text, message):
    (tmp_path / "day.toml").write_text(text)
    with pytest.raises(fewsense.InputError) as caught:
        Site(MODEL, load_scenario(tmp_path / "day.toml"))
    assert message in str(caught.value)


def test_format_1_still_opens():
    scenario = load_scenario(ROOT / "tests" / "samples" / "scenario-v1.toml")
    assert (scenario.seed, scenario.faults[0].probability, scenario.inputs[0].value) == (3, 0.5, 1.5)


def test_simulate_plays_a_model_in_real_time_with_its_truth(tmp_path, broker_url):
    np.savez(tmp_path / "model.npz", A=MODEL.A, C=MODEL.C, Q=MODEL.Q, R=MODEL.R, dt=0.02)
    with Probe(broker_url) as probe:
        done = cli("simulate", tmp_path / "model.npz", "--broker", broker_url, "--steps", 10, "--json")
        assert np.diff([message["step"] for message in probe.count("truth", 10)]).tolist() == [1] * 9
    assert json.loads(done.stdout) == {"steps": 10, "messages": 30}


def test_simulate_takes_a_continuous_model(tmp_path, mosquitto):
    np.savez(tmp_path / "model.npz", A=-np.eye(2))
    flags = "--continuous", "--dt", 0.5, "--candidates", "states", "--speed", 0, "--steps", 3, "--json"
    done = cli("simulate", tmp_path / "model.npz", "--broker", mosquitto.url, *flags)
    assert json.loads(done.stdout) == {"steps": 3, "messages": 6}


def test_simulate_without_a_broker_says_so(tmp_path):
    np.savez(tmp_path / "model.npz", A=0.5, C=1, Q=1, R=1, dt=1)
    done = cli("simulate", tmp_path / "model.npz", "--broker", f"mqtt://127.0.0.1:{free_port()}", status=1)
    assert "Cannot connect" in done.stderr


def test_the_embedded_broker_names_a_port_in_use():
    with embedded_broker() as url:
        assert "Choose another port" in cli("broker", "--port", url.rpartition(":")[2], status=1).stderr


@pytest.mark.slow
def test_the_fixture_works_in_a_users_own_project(pytester):
    fewsense.select(heated_plate(6, 4), budget=5).save(pytester.path / "plan.json")
    pytester.makepyfile(
        f"""
        def test_a_rough_day(fewsense_rig):
            trial = fewsense_rig("plan.json", steps=100, scenario={str(ROOT / "configs" / "faults.toml")!r})
            trial.assert_error_within(1.5)

        def test_a_bias_that_nothing_can_see(fewsense_rig):
            bias = {{"faults": [{{"kind": "bias", "size": 8}}]}}
            fewsense_rig("plan.json", steps=50, scenario=bias).assert_error_within(1.5)
        """
    )
    result = pytester.runpytest_subprocess("-p", "no:asyncio")
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["*RMS error * is above *"])
