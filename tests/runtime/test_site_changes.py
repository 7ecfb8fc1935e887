"""A refitted model takes over the state: on a reload, and from a checkpoint."""

import asyncio
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense.runtime.checkpoint import Checkpoint, CheckpointFile
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.filter.carry_over import carry_over
from fewsense.runtime.driver import Driver
from harness.brokers import Probe, wait_until
from harness.filter_oracles import filterpy_run, trajectory
from harness.support import random_model
from tests.runtime.bench import START, Bench

MODEL = random_model(3, 8, radius=0.99, offset=np.arange(8.0))
_, Y = trajectory(MODEL, 40)
TURN = np.array([[2.0, 1, 0], [0, -30, 1], [0.5, 0, 0.1]])


def refitted(model=MODEL):
    """The same plant in other coordinates, less its first sensor, reordered, and with a new one."""
    back, kept = np.linalg.inv(TURN), list(range(7, 0, -1))
    return fewsense.Model(
        TURN @ model.A @ back,
        np.vstack([model.C[kept], np.ones(3)]) @ back,
        TURN @ model.Q @ TURN.T,
        [*model.variances[kept], 1.0],
        offset=[*model.offset[kept], 0.0],
        sensors=[*(model.sensors[at] for at in kept), "new"],
    )


def test_the_state_passes_into_other_coordinates():
    old = Bench(MODEL).play(Y).engine.belief
    new = carry_over(old, MODEL, refitted()).estimate
    assert np.abs((new.x - TURN @ old.estimate.x) / new.std).max() < 0.05
    assert_allclose(new.std, np.sqrt(np.diag(TURN @ old.estimate.P @ TURN.T)), rtol=0.02)


def test_a_velocity_that_no_sensor_reads_comes_along():
    model = fewsense.Model([[1, 1], [0, 1]], [[1, 0]], [1e-4, 1e-4], 1.0, sensors=["place"])
    belief = Bench(model).play((5e6 + 30 * np.arange(60.0))[:, None]).engine.belief
    in_km = fewsense.Model([[1, 1], [0, 1]], [[1000, 0]], [1e-10, 1e-10], 1.0, sensors=["place"])
    assert_allclose(carry_over(belief, model, in_km).estimate.x, belief.estimate.x / 1000, rtol=1e-4)


def test_what_the_old_model_never_saw_starts_from_its_prior():
    belief = Bench(MODEL.subset([0])).play(Y[:, :1]).engine.belief
    grown = fewsense.Model(np.diag([0.9, 0.5]), np.eye(2), 1.0, 1.0, sensors=["s0", "far away"])
    estimate = carry_over(belief, MODEL.subset([0]), grown).estimate
    assert (estimate.x[1], estimate.std[1]) == pytest.approx((0, np.sqrt(1 / 0.75)))


def test_a_checkpoint_carries_over_to_a_refitted_model(tmp_path):
    engine = Bench(MODEL).play(Y).engine
    CheckpointFile(tmp_path, "main", MODEL, "wall").save(Checkpoint(engine.next_step, engine.belief, 0))
    checkpoint, event = CheckpointFile(tmp_path, "main", refitted(), "wall").load()
    assert checkpoint.next_step == START + 40 and "carried over" in event.message
    estimate = checkpoint.belief.estimate
    assert np.abs((estimate.x - TURN @ engine.belief.estimate.x) / estimate.std).max() < 0.05


async def test_a_reload_changes_model_and_mappings_with_no_step_missed(mosquitto, caplog):
    chosen, new = ["s1", "s4", "s7"], refitted()
    settings = {
        "broker": mosquitto.url,
        "clock": "data",
        "max_wait": 20,
        "virtual": "all",
    }
    with Probe(mosquitto.url) as probe:
        async with fewsense.Runtime(fewsense.plan_for(MODEL, chosen), **settings) as runtime:
            steps = runtime.steps()
            probe.send_rows(MODEL, Y[:20], START)
            before = [await anext(steps) for _ in range(20)]
            with pytest.raises(fewsense.InputError, match="no 'gone'"):
                runtime.switch_plan(
                    fewsense.plan_for(new, chosen[::-1]), Settings(**settings | {"virtual": "gone"})
                )
            moved = Settings(**settings, name="other", sensors={"s4": {"topic": "moved/s4"}})
            runtime.switch_plan(fewsense.plan_for(new, chosen[::-1]), moved)
            await asyncio.to_thread(wait_until, lambda: runtime.link.ready)
            for k, row in enumerate(Y[20:], 20):
                for sensor, topic in ((1, "sensors/s1"), (4, "moved/s4"), (7, "sensors/s7")):
                    probe.publish(topic, json.dumps({"t": START + k, "v": row[sensor]}))
            after = [await anext(steps) for _ in range(20)]
            summary = runtime.summary()
    assert [step.step for step in before + after] == list(range(START, START + 40))
    expected = filterpy_run(MODEL.subset([1, 4, 7]), Y[:, [1, 4, 7]])[0][20:] @ TURN.T
    assert (
        max(np.abs((s.estimate.x - x) / s.estimate.std).max() for s, x in zip(after, expected, strict=True))
        < 0.05
    )
    assert all(step.trusted for step in after) and "new" in after[-1].virtual
    assert (summary["received"], summary["fused"]) == (120, 120)
    assert "Changes to name take effect only after a restart" in caplog.text


def test_a_reload_takes_up_a_key_that_is_set_to_its_default():
    def settings(**own):
        return Settings(sensors={"s*": {"on_change": True}, "s1": own})

    plan = fewsense.select(MODEL, all=True)
    driver = Driver(plan, settings())
    assert not driver.reload(plan, settings(), START) and driver.engine.health.reports_on_change(1)
    driver.reload(plan, settings(on_change=False), START)
    assert [driver.engine.health.reports_on_change(sensor) for sensor in (0, 1)] == [True, False]
