"""`fewsense simulate`"""

import math
from pathlib import Path
from typing import Annotated

import typer

from fewsense.cli import model_options, serving
from fewsense.cli.console import JsonFlag, print_json, tell
from fewsense.cli.log_options import LogFlags, with_log_options
from fewsense.cli.serving import option
from fewsense.errors import InputError, blaming


@with_log_options
def simulate(
    source: Annotated[Path, typer.Argument(metavar="MODEL|PLAN", help="A model, a plan or a configuration.")],
    broker: serving.BrokerFlag = None,
    name: serving.NameFlag = None,
    log: Annotated[Path | None, option("Play this recorded log in place of the plant.", None, "FILE")] = None,
    plant: Annotated[
        str | None,
        option(
            "Simulate this in place of the plan's model: another model, a log, FILE.py:FUNCTION, or an FMU. "
            "A function or an FMU is code, and is run only when you name it here.",
            None,
            "MODEL|FMU",
        ),
    ] = None,
    restamp: Annotated[bool, typer.Option("--restamp", help="Stamp the log's rows from now on.")] = False,
    speed: Annotated[float, typer.Option(min=0, metavar="X", help="Times real time; 0 is flat out.")] = 1.0,
    lock_step: Annotated[bool, typer.Option("--lock-step", help="Wait for each step's estimate.")] = False,
    steps: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many steps.")] = None,
    scenario: Annotated[Path | None, option("A TOML file of faults to inject.", None, "FILE")] = None,
    leave_out: Annotated[list[str] | None, option("A real device supplies this one.", None, "SENSOR")] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="In place of the scenario's.")] = None,
    payload: serving.EncodingFlag = None,
    continuous: model_options.Continuous = False,
    dt: model_options.Dt = None,
    candidates: model_options.Candidates = "outputs",
    process_noise: model_options.ProcessNoise = None,
    measurement_noise: model_options.MeasurementNoise = None,
    json: JsonFlag = False,
    *,
    log_flags: LogFlags,
) -> None:
    """Publish a simulated plant, an FMU or a recorded log, as sensors over MQTT."""
    serving.prepare()
    from fewsense.simulators.feeds.choice import feed_for, is_model_file
    from fewsense.simulators.publisher import Publisher
    from fewsense.simulators.scenario import Scenario, load_scenario
    from fewsense.simulators.site import Site
    from fewsense.simulators.sources import open_source

    if math.isnan(speed):
        raise InputError("--speed must be a number, such as 1 for real time.")
    reading = serving.plain(
        continuous=continuous or None, dt=dt, candidates=None if candidates == "outputs" else candidates,
        process_noise=process_noise, measurement_noise=measurement_noise,
    )  # fmt: skip
    if plant and log:
        raise InputError("--plant and --log both say what the sensors read. Give one of them.")
    model, chosen, settings = open_source(
        source,
        {} if is_model_file(plant) else reading,
        **serving.plain(broker=broker, name=name, encoding=payload),
    )
    faults = load_scenario(scenario) if scenario else Scenario()
    left_out = (*faults.leave_out, *(model.sensors[model.find_sensor(name)] for name in leave_out or ()))
    faults = faults.model_copy(update={"leave_out": left_out, "seed": faults.seed if seed is None else seed})
    rows = first_step = None
    if log:
        from fewsense.logs import read_log

        with blaming(log):
            recorded = read_log(log, model=model, **log_flags)
            rows, first_step = recorded.line_up(model), None if restamp else recorded.first_step
    needed = [name for name in chosen or () if name not in left_out]
    feed = feed_for(model, plant, needed, reading, log_flags) if plant else None
    with blaming(scenario):
        site = Site(model, faults, settings=settings, chosen=chosen, log=rows, plant=feed)

    publisher = Publisher(site, speed=speed, lock_step=lock_step)
    real_time = speed == 1 and not lock_step
    pace = "in lock step" if lock_step else f"a step every {model.dt / speed:g} s" if speed else "flat out"
    clock = "" if real_time and first_step is None else " The runtime needs --clock data."
    tell(f"Publishing {model.m - len(set(left_out)):,} sensors, {pace}.{clock}")
    serving.serve(publisher.run(steps, first_step))
    if json:
        print_json({"steps": publisher.steps, "messages": publisher.messages})
    else:
        print(f"Published {publisher.messages:,} messages in {publisher.steps:,} steps.")
