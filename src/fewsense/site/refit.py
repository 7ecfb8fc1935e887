"""One attempt at a better model and plan. It is a process of its own, so that no step waits for it.

A candidate is fitted on all but the newest rows, which the model in use has not seen either. Both then play
those rows through the core, and the one whose estimates are nearer wins. If that is the candidate, it is
fitted again on every row.
"""

import os
import sys
import threading
import warnings
from dataclasses import replace

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import FewsenseError, Notice
from fewsense.fitting.learn import fit_in_detail, is_long_enough
from fewsense.logs import Log, read_log
from fewsense.models.model import Model
from fewsense.readings.habits.angles import shortest
from fewsense.readings.recorded import Reports
from fewsense.replay.playback import Playback
from fewsense.runtime.outputs.protected_sensors import ProtectedSensors
from fewsense.selection.choose import select
from fewsense.selection.plans.insight import Insight
from fewsense.selection.plans.plan import Plan, load_plan
from fewsense.site.changes import Changes
from fewsense.site.folder import Folder, Goal, Progress, Request, Result
from fewsense.text import listing

# As for `fit`, whose memory this bounds.
_MOST_READINGS = 2_000_000
# In steps: the most that are judged, the fewest, and those played before them for learning and to settle.
_MOST_JUDGED, _FEWEST_JUDGED, _LEARNING_STEPS, _SETTLING_STEPS = 200, 5, 1000, 30
# The squared error, in its own deviations, of a sensor that a model lacks: that of any one of its readings.
_NO_ESTIMATE = 2.0
# The log's own step is taken up only if it differs from the model's by more than this factor.
_SAME_STEP = 1.5
_NICENESS = 10


def attempt(request: Request) -> Result:
    folder, goal, progress = Folder(request.folder), request.goal, request.progress.model_copy()
    old = load_plan(folder.plan) if folder.plan.exists() else None
    log = _read(folder, goal, progress, old)
    progress.steps = len(log.values)
    if old is None or request.forced or old.model.dt != log.dt:
        better, how = True, ""
    else:
        better, how = _compare(old, log, progress)
    if better:
        fit = fit_in_detail(log)
        progress.long_enough, progress.left_out = is_long_enough(log), dict(fit.left_out)
        progress.fitted_until, progress.models = float(_times(log)[-1]), progress.models + 1
        model, progress.outcome = (
            fit.model,
            f"Fitted {fit.model.m:,} sensors on {progress.steps:,} steps.{how}",
        )
        if old and (new := [name for name in model.sensors if name not in old.model.sensor_index]):
            progress.outcome += f" {listing(new)} joined."
    else:
        assert old is not None
        model, progress.outcome = old.model, f"Kept the model in use.{how}"
        was_short, progress.long_enough = not progress.long_enough, is_long_enough(log)
        if not (was_short and progress.long_enough and goal.narrows):
            return Result(progress=progress)
    plan = _choose(model, goal, progress)
    model.save(folder.trial / folder.model.name)
    plan.save(folder.trial / folder.plan.name)
    return Result(progress=progress, better=True)


def _read(folder: Folder, goal: Goal, progress: Progress, old: Plan | None) -> Log:
    """The step follows the log while that is short, and is then left alone."""
    settled = old.model.dt if old and progress.long_enough else None
    log = read_log(folder.log, dt=goal.dt or settled, most_readings=_MOST_READINGS)
    if old and not goal.dt and 0 < abs(np.log(log.dt / old.model.dt)) < np.log(_SAME_STEP):
        log = read_log(folder.log, dt=old.model.dt, most_readings=_MOST_READINGS)
    return _amended(log, folder, progress)


def _amended(log: Log, folder: Folder, progress: Progress) -> Log:
    """As the runtime would have seen it: under each sensor's first name, scaled, and less what is void."""
    changes, settings, times = Changes.load(folder.changes), folder.settings(), _times(log)
    columns: dict[str, list[int]] = {}
    for at, name in sorted(enumerate(log.sensors), key=lambda each: len(changes.history(each[1]))):
        if not changes.is_retired(changes.latest(name)):
            columns.setdefault(changes.history(name)[-1], []).append(at)
    values, reports = np.full((len(times), len(columns)), np.nan), []
    for slot, (name, own) in enumerate(columns.items()):
        void = [(since, until) for sensor, since, until in progress.frozen if sensor == name]
        void.append((-np.inf, changes.moved_at(changes.latest(name))))
        positions, readings = np.zeros((2, 0))
        for at in own:  # each later name takes over from its first reading
            source, part = settings.source(log.sensors[at]), log.reports_of(at)
            first, earlier = (
                np.isfinite(log.values[:, at]).argmax(),
                positions < part.positions.min(initial=np.inf),
            )
            values[first:, slot] = log.values[first:, at] * source.scale + source.offset
            positions = np.r_[positions[earlier], part.positions]
            readings = np.r_[readings[earlier], part.values * source.scale + source.offset]
        read_at = np.interp(positions, np.arange(len(times)), times)
        for since, until in void:
            values[(times >= since) & (times < until), slot] = np.nan
            readings[(read_at >= since) & (read_at < until)] = np.nan
        reports.append(Reports(positions, readings, log.reports_of(own[-1]).on_change))
    last = [own[-1] for own in columns.values()]
    return replace(
        log, sensors=tuple(columns), values=values, reports=log.reports and tuple(reports),
        units=tuple(log.units[at] for at in last), devices=tuple(log.devices[at] for at in last),
        wraps=log.wraps and tuple(log.wraps[at] for at in last),
    )  # fmt: skip


def _times(log: Log) -> Floats:
    steps = np.arange(len(log.values)) if log.steps is None else log.steps
    return np.asarray((log.start or 0.0) + steps * log.dt)


def _compare(old: Plan, log: Log, progress: Progress) -> tuple[bool, str]:
    rows, times = len(log.values), _times(log)
    unseen = int((times > progress.fitted_until).sum())
    judged = min(
        _MOST_JUDGED, int((times > max(progress.fitted_until, progress.tried_at)).sum()) // 2, rows // 4
    )
    if judged < _FEWEST_JUDGED:
        return False, " The log has too few new rows to judge another by."
    cut = rows - judged
    before = log.reports and tuple(
        replace(each, positions=each.positions[kept], values=each.values[kept])
        for each in log.reports
        for kept in [each.positions < cut - 0.5]
    )
    steps = None if log.steps is None else log.steps[:cut]
    candidate = fit_in_detail(
        replace(log, values=log.values[:cut], reports=before, steps=steps, clock=None)
    ).model
    names = [name for name in log.sensors if name in candidate.sensor_index or name in old.model.sensor_index]
    lead = min(max(unseen - judged, _SETTLING_STEPS), _LEARNING_STEPS)
    now, then = _error(candidate, log, names, cut, _SETTLING_STEPS), _error(old.model, log, names, cut, lead)
    rival = f" On the newest {judged} steps a new model's error was {now / then:.0%} of the old one's."
    return now < then, rival


def _error(model: Model, log: Log, names: list[str], cut: int, lead: int) -> float:
    """The RMS error of each sensor's estimate from the others, in its deviations, from row `cut` on."""
    first, column = max(0, cut - lead), {name: at for at, name in enumerate(log.sensors)}
    rows = np.c_[log.values[first:], np.full(len(log.values) - first, np.nan)]
    plan = _hearing_all(model)
    playback, sensors = (
        Playback(plan, rows[:, [column.get(name, -1) for name in model.sensors]]),
        ProtectedSensors(plan),
    )
    estimates = [
        sensors.add(step, playback.engine).estimates
        for at, step in enumerate(playback.steps(), first)
        if at >= cut - _SETTLING_STEPS
    ]
    guesses, squares = np.array(estimates[cut - len(log.values) :]), []
    for name in names:
        readings = log.values[:, column[name]]
        if (heard := np.isfinite(readings[cut:])).any() and (deviation := np.nanstd(readings)):
            if (at := model.sensor_index.get(name)) is None:
                squares.append(_NO_ESTIMATE)
            else:
                errors = shortest(
                    (guesses[:, at] - readings[cut:])[heard, None], model.facts.wraps[at : at + 1]
                )
                squares.append(float(np.mean((errors / deviation) ** 2)))
    return float(np.sqrt(np.mean(squares or [1.0]))) + 1e-12


def _hearing_all(model: Model) -> Plan:
    """Those that have gone quiet too, so that their return is heard."""
    return select(model, all=True, require=model.sensors)


def _choose(model: Model, goal: Goal, progress: Progress) -> Plan:
    mixed = len(set(model.facts.units) - {""}) > 1
    if goal.narrows and progress.long_enough and (goal.readings or 0) < model.m:
        try:
            plan = select(
                model,
                readings=goal.readings,
                max_error=goal.max_error,
                normalise=mixed and not goal.max_error,
            )
        except FewsenseError as error:
            progress.outcome += f" Every sensor is still heard, since the goal cannot be met: {error}"
        else:
            progress.outcome += (
                f" Chose {listing(plan.names)}{', and the others in turn' * bool(plan.rotation)}."
            )
            progress.offers = []
            return plan
    try:
        few = select(model, budget=max(1, model.m // 2), normalise=mixed)
        progress.offers = [(offer.sensors, offer.error) for offer in Insight(few).trade_off()]
        progress.offers_unit = "their usual deviations" if mixed else few.unit.strip()
    except FewsenseError:  # such as a site that is all one device
        progress.offers = []
    return _hearing_all(model)


def main() -> None:
    """A request on the first line of standard input, and a result on standard output."""
    request = Request.model_validate_json(sys.stdin.readline())
    # The input stays open for as long as the parent lives, however that ends.
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    warnings.simplefilter("ignore", Notice)
    try:
        result = attempt(request)
    except FewsenseError as error:
        result = Result(
            progress=request.progress.model_copy(update={"outcome": f"No new model yet: {error}"})
        )
    print(result.model_dump_json(), flush=True)


if __name__ == "__main__":
    main()
