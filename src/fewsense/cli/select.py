"""fewsense select: choose sensors and write a plan."""

from pathlib import Path
from typing import Annotated

import typer

from fewsense.cli import model_options
from fewsense.cli.console import (
    JsonFlag,
    check_outputs,
    panel_option,
    print_json,
    progress,
)

_GOAL, _ERROR, _RULES = "Goal (give one)", "Whose error counts", "Site rules"
_PAPER = "The paper's methods"


def select(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A .npz, .mat, .json or .toml model.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The plan to write.")] = Path("plan.json"),
    readings: Annotated[
        int | None,
        panel_option(_GOAL, "N", "Least error with N readings a step, some fixed and some in turn."),
    ] = None,
    budget: Annotated[int | None, panel_option(_GOAL, "K", "Least error with K fixed sensors.")] = None,
    max_error: Annotated[
        float | None,
        panel_option(
            _GOAL,
            "E",
            "Fewest sensors that keep each other sensor's RMS error within E, in its own unit. "
            "For a model you bring, each state's.",
        ),
    ] = None,
    max_error_ratio: Annotated[
        float | None, panel_option(_GOAL, "X", "Fewest sensors with at most X times the error of all.")
    ] = None,
    epsilon: Annotated[
        float | None,
        panel_option(_GOAL, "E", "Fewest sensors with a Gramian within E of that of all. Default: 0.5."),
    ] = None,
    everything: Annotated[bool, panel_option(_GOAL, None, "Hear every sensor.", "--all")] = False,
    rotating: Annotated[
        int | None, typer.Option(metavar="J", help="Also hear J readings a step, from the others in turn.")
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="M",
            help="certified or min-error, by default as the goal suits; or the paper's spectral, "
            "max-eig, trace, uniform or sorted.",
        ),
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(metavar="T", help="Steps in the Gramian. Default: the number of states.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same plan.")] = 0,
    minimise: Annotated[
        str | None, panel_option(_ERROR, "WHAT", "states or sensors. Default: sensors for a fitted model.")
    ] = None,
    states: Annotated[
        list[str] | None, panel_option(_ERROR, "NAMES", "Only these states, with commas between.")
    ] = None,
    normalise: Annotated[
        bool, panel_option(_ERROR, None, "Divide each error by that quantity's own spread.", "--normalise")
    ] = False,
    require: Annotated[
        list[str] | None, panel_option(_RULES, "NAMES", "Sensors that must be chosen.")
    ] = None,
    forbid: Annotated[
        list[str] | None, panel_option(_RULES, "NAMES", "Sensors that must not be chosen.")
    ] = None,
    group: Annotated[
        list[str] | None, panel_option(_RULES, "NAMES", "Sensors that come together. Repeat for each group.")
    ] = None,
    rules: Annotated[
        Path | None,
        panel_option(
            _RULES, "FILE.csv", "A table of sensors with their cost, group, rule, tolerance and position."
        ),
    ] = None,
    spacing: Annotated[
        float | None,
        panel_option(_RULES, "D", "The least distance between fixed sensors, in metres or as x and y."),
    ] = None,
    split_devices: Annotated[
        bool, panel_option(_RULES, None, "Choose the sensors of one device singly.", "--split-devices")
    ] = False,
    cost_budget: Annotated[
        float | None, panel_option(_RULES, "COST", "The most the sensors may cost.")
    ] = None,
    survive: Annotated[
        int, panel_option(_RULES, "1", "Meet the goal after losing any one sensor or group.")
    ] = 0,
    continuous: model_options.Continuous = False,
    dt: model_options.Dt = None,
    candidates: model_options.Candidates = "outputs",
    process_noise: model_options.ProcessNoise = None,
    measurement_noise: model_options.MeasurementNoise = None,
    reduce: Annotated[
        str | None,
        panel_option(
            model_options.PANEL, "N|auto", "Cut a large model down to N states, and keep every sensor."
        ),
    ] = None,
    actuators: Annotated[
        bool, panel_option(model_options.PANEL, None, "Choose columns of B, not sensors.", "--actuators")
    ] = False,
    delta: Annotated[float, panel_option(_PAPER, "D", "The chance of missing E. Default: 0.1.")] = 0.1,
    samples: Annotated[
        int | None, panel_option(_PAPER, "C", "Draws, in place of the theorem's count.")
    ] = None,
    smallest: Annotated[
        bool, panel_option(_PAPER, None, "Search for the smallest draw that verifies.", "--smallest")
    ] = False,
    unweighted: Annotated[
        bool, panel_option(_PAPER, None, "Keep each sensor drawn once, at weight 1.", "--unweighted")
    ] = False,
    metric: Annotated[
        str | None, panel_option(_PAPER, "WHICH", "For sorted: min-eig (the default), trace or max-eig.")
    ] = None,
    max_minutes: Annotated[
        float, typer.Option(metavar="M", help="Refuse a model that would take longer than this.")
    ] = 10.0,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page to decide from.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Choose the few sensors worth listening to, and say what dropping the rest costs."""
    from fewsense.cli.plan_summary import plan_summary, print_plan
    from fewsense.selection import choose
    from fewsense.selection.actuators import select_actuators

    check_outputs(output, report, inputs=(model, rules) if rules else (model,))
    with progress() as advance:
        plan = (select_actuators if actuators else choose.select)(
            model,
            epsilon=epsilon,
            budget=budget,
            max_error_ratio=max_error_ratio,
            max_error=max_error,
            rotating=rotating,
            readings=readings,
            all=everything,
            method=method,
            delta=delta,
            horizon=horizon,
            samples=samples,
            seed=seed,
            smallest=smallest,
            unweighted=unweighted,
            metric=metric,
            minimise=minimise,
            states=_names(states),
            normalise=normalise,
            cost_budget=cost_budget,
            require=_names(require),
            forbid=_names(forbid),
            groups=[_names([names]) for names in group or ()],
            rules=rules,
            spacing=spacing,
            split_devices=split_devices,
            survive=survive,
            continuous=continuous,
            dt=dt,
            candidates=candidates,
            process_noise=process_noise,
            measurement_noise=measurement_noise,
            reduce=int(reduce) if reduce and reduce.isdecimal() else reduce,
            max_minutes=max_minutes,
            progress=advance,
        )
        if report:
            from fewsense.reports.plan_report import write_plan_report

            write_plan_report(plan, report, advance)
        advance("Writing the plan", None)
        plan.save(output)
        aimless = plan.goal.epsilon is not None and epsilon is None and method is None and not plan.samples
        offers = []
        if aimless and not actuators:
            from fewsense.selection.plans.insight import Insight

            offers = Insight(plan, advance).trade_off()
    if as_json:
        print_json(plan_summary(plan, offers) | {"plan": str(output), "report": report and str(report)})
    else:
        print_plan(plan, output, report, offers)


def _names(lists: list[str] | None) -> list[str]:
    """Names with commas between, quoted as in CSV if they hold a comma themselves."""
    import csv

    rows = csv.reader((text.replace("\n", ",") for text in lists or ()), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]
