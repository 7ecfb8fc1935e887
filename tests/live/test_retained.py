"""Nothing that a run has retained outlives its plan."""

import asyncio

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.outputs.retained import look_up
from harness.brokers import Probe, wait_until
from harness.filter_oracles import trajectory
from harness.support import random_model


def test_a_restart_with_another_plan_clears_what_the_last_one_left(start, mosquitto, tmp_path):
    model = random_model(2, 6)
    first = fewsense.select(model, budget=2, rotating=1)
    ghost = next(name for name in model.sensors if name not in first.names)
    config = tmp_path / "site.toml"
    config.write_text('plan = "plan.json"\nvirtual = "all"\nretain_virtual = true\nclock = "data"\n')
    left = {f"fewsense/main/virtual/{ghost}", "fewsense/main/rotation"}
    left.add(f"homeassistant/sensor/fewsense_main/{ghost}/config")

    def retained():
        return asyncio.run(look_up(Settings(broker=mosquitto.url, name="test"), ["#"])).keys()

    with Probe(mosquitto.url) as probe:
        probe.publish("homeassistant/sensor/other/x/config", "{}", retain=True)
        first.save(tmp_path / "plan.json")
        run = start("run", config, "--broker", mosquitto.url, "--home-assistant")
        probe.status()
        probe.send_rows(model, trajectory(model, 4)[1].tolist(), 1_700_000_000)
        wait_until(lambda: left <= retained())
        run.kill()
        kept = retained() - left
        fewsense.plan_for(model, sorted([*first.names, ghost])).save(tmp_path / "plan.json")
        start("run", config, "--broker", mosquitto.url, "--home-assistant")
        wait_until(lambda: retained() == kept)
