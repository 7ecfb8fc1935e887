"""Fit on two weeks, run for months: the whole core with its defaults, on readings that it did not hear."""

import sys

import numpy as np
import pandas as pd

import fewsense
from benchmarks.tables import print_table
from harness.months import CASES, Case, Run, quiet_fit, rooms
from harness.support import DATA

PLAIN = {"learn": False, "gate": 0, "shadow": "off", "failover": False}
REFITS, ONSET = 6, 1000
HEADER = ["Log", "Over frozen", "Refitted, over frozen", "95% held", "Frozen held", "Over 4 deviations"]
HEADER += ["Trusted", "Some sensor faulty", "Steps audited", "Over --gate 0"]


def plans(frame, case):
    """With and without a rotation, and the rows that follow the fit."""
    model = quiet_fit(frame.iloc[: case.fit_rows])
    rotating = fewsense.select(model, budget=case.fixed, rotating=case.rotating, normalise=True)
    fixed = fewsense.select(model, budget=case.fixed, normalise=True)
    return {"Rotating": rotating, "Audits": fixed}, frame[list(model.sensors)].to_numpy()[case.fit_rows :]


def refits(frame, case, sensors):
    """Models of every past reading of every sensor, each with the first row that it serves."""
    starts = np.geomspace(case.fit_rows, len(frame), REFITS + 1).astype(int)[1:-1]
    return [(start - case.fit_rows, quiet_fit(frame[sensors].iloc[:start], frozen=True)) for start in starts]


def refitted(frozen, models, sensors):
    """Plain filters on the very readings that the frozen run heard."""
    values = frozen.values.copy()
    heard = pd.DataFrame(np.where(frozen.heard, frozen.readings, np.nan), columns=sensors)
    for start, model in models:
        x = fewsense.KalmanFilter(model.replace(x0=None)).filter(heard[list(model.sensors)]).x
        columns = [sensors.index(name) for name in model.sensors]
        values[start:, columns] = (x @ model.C.T + model.offset)[start:]
    return Run(**vars(frozen) | {"values": values})


def row(name, plan, readings, models):
    run, frozen = Run.of(plan, readings), Run.of(plan, readings, **PLAIN)
    unwidened = Run.of(fewsense.plan_for(plan.model.replace(fitted=False), plan.names), readings, **PLAIN)
    again = refitted(frozen, models, list(plan.model.sensors)).over(frozen) if models else np.nan
    shares = (
        run.held,
        np.mean(np.abs((unwidened.values - readings) / unwidened.std)[unwidened.scored] < 1.96),
        np.mean(run.trusted_scores > 4),
        run.share_trusted,
        run.faulty.any(axis=1).mean(),
        run.audited.mean(),
    )
    gate = run.over(Run.of(plan, readings, gate=0))
    return [name, run.over(frozen), again, *(f"{share:.1%}" for share in shares), gate]


def months():
    frames = {name: (case.frame(), case) for name, case in CASES.items()}
    house = frames["House"][0]
    frames["House thermometers, fitted on a day"] = house.filter(regex=r"^T\d"), Case("", 24, 3, 1)
    frames["Steady site, simulated"] = rooms(8000), Case("", 2000, 3, 1)
    tables = {"Rotating": [], "Audits": []}
    for name, (frame, case) in frames.items():
        both, readings = plans(frame, case)
        sensors = list(both["Audits"].model.sensors)
        models = refits(frame, case, sensors) if name in CASES else []
        for mode, plan in both.items():
            tables[mode].append(row(name, plan, readings, models))
    for mode, rows in tables.items():
        means = np.exp(np.log([each[1:3] for each in rows[:3]]).mean(axis=0)).tolist()
        rows.insert(3, ["Geometric mean", *means, *[""] * 7])
        texts = [
            [("" if np.isnan(x) else f"{x:.2f}") if isinstance(x, float) else x for x in r] for r in rows
        ]
        print_table(mode, HEADER, texts)


def planted(plan, readings):
    """For each kind of fault, whether each of a few sensors was named."""
    readings = readings[: ONSET + 600]
    healthy = Run.of(plan, readings)
    errors = np.where(healthy.scored, healthy.values - readings, 0.0)
    sizes = np.sqrt(np.square(errors).sum(axis=0) / np.maximum(healthy.scored.sum(axis=0), 1))
    present = np.isfinite(readings[ONSET:]).mean(axis=0) > 0.6
    unchosen = [sensor for sensor in np.flatnonzero(present) if sensor not in plan.indices][::3][:5]
    spreads = np.nanstd(readings, axis=0)
    sizes[plan.indices] = np.median((sizes / spreads)[unchosen]) * spreads[plan.indices]
    for role, sensors in (("an unchosen", unchosen), ("a chosen", plan.indices)):
        for sensor in sensors:
            jumped, frozen = readings.copy(), readings.copy()
            jumped[ONSET:, sensor] += 10 * sizes[sensor]
            frozen[ONSET:, sensor] = pd.Series(readings[:ONSET, sensor]).dropna().iloc[-1]
            for kind, log in (("A jump", jumped), ("A frozen value", frozen)):
                events = Run.of(plan, log).playback.events
                alarm = f"sensor_faulty:{plan.model.sensors[sensor]}'"
                yield f"{kind} in {role} sensor", any(alarm in event.message for event in events)


def faults():
    named = {}
    for case in list(CASES.values())[:3]:
        both, readings = plans(case.frame(), case)
        for mode, plan in both.items():
            for kind, found in planted(plan, readings):
                named.setdefault(kind, {}).setdefault(mode, []).append(found)
    rows = [
        [kind, *(f"{sum(each)} of {len(each)}" for each in modes.values())] for kind, modes in named.items()
    ]
    print_table("Planted faults that were named", ["Fault", "Rotating", "Audits"], rows)


def imputation():
    """AQI-36: fit on eight months of the complete file, and fill in the hidden readings of the other four."""
    truth, seen = (Case(f"beijing_pm25/pm25_{name}.txt", 0, 0, 0).frame() for name in ("ground", "missing"))
    tested = truth.index.month.isin([3, 6, 9, 12])
    model = quiet_fit(truth.mask(np.broadcast_to(tested[:, None], truth.shape)))
    hidden = (seen.isna() & truth.notna())[tested].to_numpy()
    rows = []
    for name, smooth in (("`replay --smooth`", True), ("`replay`, from the past alone", False)):
        filled = fewsense.Replay(fewsense.plan_for(model, model.sensors), seen, smooth=smooth).to_frame()
        errors = (filled.reindex(truth.index)[truth.columns] - truth)[tested].to_numpy()[hidden]
        rows.append([name, f"{hidden.sum():,}", f"{np.abs(errors).mean():.2f}"])
    print_table("AQI-36", ["Method", "Hidden readings", "MAE"], rows)


if __name__ == "__main__":
    if not DATA.exists():
        sys.exit(f"{DATA} is absent. FEWSENSE_DATA names the folder of the real logs.")
    parts = {"months": months, "faults": faults, "imputation": imputation}
    for part in sys.argv[1:] or parts:
        parts[part]()
