"""`fewsense fit`."""

import dataclasses
import os
import shlex
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fewsense.cli import model_options
from fewsense.cli.console import (
    JsonFlag,
    check_outputs,
    panel_option,
    print_json,
    progress,
    tell,
)
from fewsense.cli.log_options import LogFlags, with_log_options
from fewsense.errors import InputError
from fewsense.progress import Progress

if TYPE_CHECKING:
    from fewsense.fitting.learn import Fit

# Past this share, the last column of the held-out table is plainly not the ratio of the two before it.
_UNEVEN = 0.15


@with_log_options
def fit(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG", help="Readings: files, folders or archives, as their tools wrote them."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="MODEL.npz", help="Where to write the model.")
    ],
    states: Annotated[
        int | None, typer.Option(metavar="N", help="The number of states. Default: chosen by validation.")
    ] = None,
    dt: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds per step. Default: the log's own, or 1.")
    ] = None,
    inputs: Annotated[
        str,
        typer.Option(
            metavar="A,B", help="Columns that are control inputs, and not sensors.", show_default=False
        ),
    ] = "",
    frozen: Annotated[
        bool, typer.Option("--frozen", help="Keep the model as fitted, and do not learn while it runs.")
    ] = False,
    as_json: JsonFlag = False,
    *,
    model: Annotated[
        Path | None,
        panel_option(model_options.PANEL, "MODEL", "Keep this model's matrices, and learn only its Q and R."),
    ] = None,
    continuous: model_options.Continuous = False,
    candidates: model_options.Candidates = "outputs",
    log_flags: LogFlags,
) -> None:
    """Learn a model from a log of all your sensors, or with --model the noise of your own."""
    # Arrow's own allocator reserves a gigabyte of address space, and is slow to give memory back.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from fewsense.models.formats import model_suffix

    check_outputs(output, inputs=(*logs, model) if model else tuple(logs))
    model_suffix(output)
    if model:
        if states is not None or inputs:
            raise InputError("--model gives the states and the inputs. Drop --states and --inputs.")
        reading = {"dt": dt, "continuous": continuous, "candidates": candidates}
        _tune(model, reading, logs, log_flags, output, frozen=frozen, as_json=as_json)
        return
    if continuous or candidates != "outputs":
        raise InputError("--continuous and --candidates say how to read a model. Give --model, or drop them.")
    from fewsense.fitting.learn import fit_in_detail

    with progress() as advance:
        report = advance if sys.stderr.isatty() else _stages_as_lines()
        result = fit_in_detail(
            logs, states=states, inputs=inputs, frozen=frozen, dt=dt, progress=report, **log_flags
        )
        result.model.save(output)
    if as_json:
        print_json(_summary(result) | {"model": str(output)})
    else:
        _print_summary(result, output, timed=dt is not None or result.log.start is not None)


def _tune(
    source: Path,
    reading: dict[str, Any],
    logs: list[Path],
    log_flags: LogFlags,
    output: Path,
    *,
    frozen: bool,
    as_json: bool,
) -> None:
    from fewsense.fitting.tuning.tune import load_guess, tune_in_detail

    with progress() as advance:
        report = advance if sys.stderr.isatty() else _stages_as_lines()
        tuned = tune_in_detail(load_guess(source, **reading), logs, progress=report, **log_flags)
        (tuned.model.replace(learns=False) if frozen else tuned.model).save(output)
    if as_json:
        print_json(tuned.summary() | {"model": str(output)})
    else:
        print(f"{tuned}\n\n{_next_step(output, f'--budget {min(tuned.model.n, -(-tuned.model.m // 4))}')}")


def _next_step(output: Path, flags: str) -> str:
    return f"Wrote {output}. Next: fewsense select {shlex.quote(str(output))} {flags} -o plan.json"


def _stages_as_lines() -> Progress:
    """Progress for where no bar can be drawn, such as a job's log."""
    told: set[str] = set()

    def report(stage: str, fraction: float | None) -> None:
        if fraction is not None and stage not in told:
            told.add(stage)
            tell(f"{stage}... {fraction:.0%}")

    return report


def _summary(result: "Fit") -> dict[str, Any]:
    from fewsense.fitting.overview import understood

    return {
        "steps": len(result.log.values),
        "dt": result.model.dt,
        "sensors": result.model.sensors,
        "states": result.model.n,
        "inputs": result.model.inputs,
        "harmonics": {"daily": result.cycle.daily, "weekly": result.cycle.weekly},
        "understood": [dataclasses.asdict(sensor) for sensor in understood(result.log, result.model)],
        "left_out": result.left_out,
        "caveat": result.caveat or result.unseen,
        "held_out": [dataclasses.asdict(figures) for figures in result.held_out],
        "settings": dataclasses.asdict(result.recipe) | {"widening": result.widening},
    }


def _print_summary(result: "Fit", output: Path, timed: bool) -> None:
    from fewsense.fitting.overview import left_out_lines, sensor_lines, understood
    from fewsense.logs.timing.grid import duration_text
    from fewsense.text import count_text, listing

    model, log = result.model, result.log
    sensors = understood(log, model)
    missing = sum(sensor.gaps for sensor in sensors) / model.m
    print(
        f"Fitted {count_text(model.n, 'state')} to {model.m:,} sensors over {len(log.values):,} steps of "
        f"{duration_text(model.dt)}, with {missing:.1%} of readings missing."
    )
    if not timed:
        print("The log has no time column, so each row is one step of 1 s. Before running live, give --dt.")
    if not log.named:
        print(f"The log has no header, so its sensors are {log.sensors[0]} to {log.sensors[-1]}, in order.")
    if cycles := " and ".join(name for name in ("daily", "weekly") if getattr(result.cycle, name)):
        print(f"It has learnt a {cycles} cycle, and finds its place in that from the readings.")
    if model.p:
        print(f"It is driven by {listing(model.inputs)}, which replay and run then need too.")
    print("", *sensor_lines(sensors), *left_out_lines(result.left_out), sep="\n")
    if result.held_out:
        print("\nHeld-out error, learning from the first 70% of the log and estimating the rest:")
        print(
            f"  {'sensors heard':>13}  {'RMSE of the others':>18}  {'guessing the mean':>17}  {'relative':>8}"
        )
        for held in result.held_out:
            print(f"  {held.heard:>13}  {held.rmse:>18.4g}  {held.mean_rmse:>17.4g}  {held.relative:>8.2f}")
        if any(
            abs(held.rmse - held.relative * held.mean_rmse) > _UNEVEN * held.rmse for held in result.held_out
        ):
            print("The RMSE goes mostly by the sensors that vary most. In the last column all count alike.")
        if result.held_out[-1].relative > 0.9:
            print("These sensors say little about each other, so a few cannot stand in for the rest.")
    if caveat := result.caveat or result.unseen:
        print(f"\n{caveat}")
    budget = result.held_out[:2][-1].heard if result.held_out else 1
    # Sensors of one device are chosen together, so the budget must have room for a whole one.
    sizes = sorted(
        Counter(
            device or name for device, name in zip(model.facts.devices, model.sensors, strict=True)
        ).values()
    )
    budget = max(budget, sizes[len(sizes) // 2])
    flags = f"--readings {budget}" + " --normalise" * (len(set(model.facts.units) - {""}) > 1)
    print(f"\n{_next_step(output, flags)}")
