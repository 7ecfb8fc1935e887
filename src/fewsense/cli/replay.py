"""`fewsense replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fewsense.cli.console import JsonFlag, check_outputs, print_json, progress
from fewsense.cli.log_options import LogFlags, with_log_options
from fewsense.errors import blaming
from fewsense.storage import atomic_write

if TYPE_CHECKING:
    from fewsense.replay.session import Replay

_MOST_ALARMS = 5


@with_log_options
def replay(
    plan: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan from `fewsense select`.")],
    log: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="A log with at least the chosen sensors.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.csv", help="Where to write the estimates.")
    ],
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page of estimated against real.")
    ] = None,
    std: Annotated[bool, typer.Option("--std", help="Add a column of deviations for each estimate.")] = False,
    states: Annotated[bool, typer.Option("--states", help="Add a column for each state.")] = False,
    estimator: Annotated[
        str | None, typer.Option(metavar="WHICH", help="kalman (the default) or rls, as for `run`.")
    ] = None,
    forgetting: Annotated[
        float | None, typer.Option(metavar="F", help="The forgetting factor of rls, as for `run`.")
    ] = None,
    gate: Annotated[
        float | None, typer.Option(metavar="SIGMAS", help="The outlier gate, as for `run`; 0 turns it off.")
    ] = None,
    failover: Annotated[
        bool, typer.Option("--failover", help="Take spares from the log's other columns.")
    ] = False,
    audits: Annotated[
        bool, typer.Option("--audits", help="Audit all sensors and take spares, as `run` does by default.")
    ] = False,
    learn: Annotated[
        bool | None, typer.Option("--learn/--no-learn", help="Go on learning. Default: as the model says.")
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Estimate in hindsight, from the whole log.")
    ] = False,
    trusted: Annotated[bool, typer.Option("--trusted", help="Add a column that is 1 where trusted.")] = False,
    as_json: JsonFlag = False,
    *,
    log_flags: LogFlags,
) -> None:
    """Run a log through the runtime's core, and check the estimates against the sensors left out."""
    from fewsense.replay.estimates_file import EstimatesFile
    from fewsense.replay.session import Replay

    check_outputs(output, report, inputs=(plan, *log))
    with progress() as advance:
        advance("Reading the log", None)
        run = Replay(
            plan,
            log,
            estimator=estimator,
            forgetting=forgetting,
            gate=gate,
            failover=failover,
            smooth=smooth,
            audits=audits,
            learn=learn,
            **log_flags,
        )
        page = None
        if report:
            from fewsense.reports.replay_report import ReplayReport

            page = ReplayReport(run)
        with blaming(output), atomic_write(output) as file:
            estimates = EstimatesFile(file, run, std=std, states=states, trusted=trusted)
            for block in run.run(advance):
                estimates.write(block)
                if page:
                    page.add(block)
    if page and report:
        page.write(report)
    if as_json:
        print_json(_summary(run) | {"estimates": str(output), "report": report and str(report)})
    else:
        _print_summary(run)
        print(f"Wrote {output}{f' and {report}' if report else ''}.")


def _summary(run: "Replay") -> dict[str, Any]:
    return {
        "steps": len(run.readings),
        "chosen": run.plan.names,
        "coasted": run.coasted,
        "rejected": run.rejected,
        "absent": run.absent,
        "trusted": float(run.trusted.mean()),
        "alarms": dict(run.alarms),
        "notices": run.notices,
        **run.scores.summary(),
        "predicted_rmse": run.predicted_rmse,
        "full": run.full_scores.summary(),
        "sensors": run.scores.by_sensor(),
    }


def _print_summary(run: "Replay") -> None:
    from fewsense.logs.timing.grid import duration_text
    from fewsense.replay.baseline import single_sensor_scores
    from fewsense.text import count_text

    model, chosen = run.plan.model, len(run.plan.sensors)
    steps = f"{count_text(len(run.readings), 'step')} of {duration_text(model.dt)}"
    print(f"Replayed {steps}, listening to {chosen:,} of {count_text(model.m, 'sensor')}.")
    if run.coasted:
        print(f"{count_text(run.coasted, 'step')} had no reading, and hold a prediction.")
    if run.rejected:
        print(f"Rejected {count_text(run.rejected, 'reading')} as outliers or faults. Compare with --gate 0.")
    if not run.trusted.all():
        print(f"{run.trusted.mean():.1%} of the steps were trusted.")
    for name, steps_up in run.alarms.most_common(_MOST_ALARMS):
        print(f"  {name!r} was up for {count_text(steps_up, 'step')}.")
    for message in run.notices[:_MOST_ALARMS]:
        print(message)
    if not run.scores.counts.any():
        print("The log holds no unchosen sensor, so the estimates were not checked.")
        return

    own, plain = run.scores, single_sensor_scores(run.plan, run.readings, run.unchosen)
    units = {model.facts.units[sensor] for sensor in run.unchosen}
    unit = f" ({min(units)})" if len(units) == 1 and min(units) else ""
    print(f"\nAgainst the real readings of {count_text(run.unchosen.size, 'unchosen sensor')}:")
    rows = (
        ("", "this plan", "one sensor"),
        (f"RMSE{unit}", f"{own.rmse:.4g}", f"{plain.rmse:.4g}"),
        ("worst RMSE", f"{own.each_rmse[own.worst]:.4g}", f"{plain.each_rmse[plain.worst]:.4g}"),
        ("95% intervals held", f"{own.coverage:.1%}", ""),
    )
    for label, *figures in rows:
        print(f"  {label:<20}{figures[0]:>11}{figures[1]:>14}".rstrip())
    print(
        f'The worst is {own.sensors[own.worst]!r}. "One sensor" copies the best single chosen one, rescaled.'
    )
    if not run.smooth:
        print(f"The plan predicted an RMSE of {run.predicted_rmse:.4g}.")
    if own.coverage < 0.85:
        print("The intervals are too narrow for this log. Try --audits, or fit on newer rows.")
