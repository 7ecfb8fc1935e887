"""Wider intervals are honest, but they must not hide that a plan no longer does what it was chosen for."""

import math

import numpy as np

from fewsense.runtime.core.finding import Cause, Finding
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step
from fewsense.selection.plans.plan import Plan

# The calibrated deviations are looked at in one block of so many, and remembered for about 200 steps.
_BLOCKS_APART, _RATE = 4, 0.1
# Times the promised RMS error over all virtual sensors, and times a sensor's own limit. Real sites have
# seasons, so the first is loose. Either is cleared at this share of what raised it.
_OVER_PROMISE, _OVER_LIMIT, _CLEARED = 2.0, 1.25, 0.8


class Promise:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.ratio = plan, math.nan
        """The recent RMS error of the virtual sensors, over the promised one."""
        self.findings: list[Finding] = []
        promised = np.array(plan.predicted.sensor_errors or np.full(plan.model.m, np.inf))
        counted = np.isfinite(promised) & (promised > 0)
        counted[plan.indices] = False
        self._sensors = PredictedSensors(plan.model, np.flatnonzero(counted))
        self._promised, self._limits = promised[counted], plan.limits.sensors[counted]
        self._variances, self._blocks = self._promised**2, 0

    def add(self, step: Step) -> None:
        self._blocks += 1
        if self._blocks % _BLOCKS_APART or not (self._promised.size and step.trusted and step.estimate.used):
            return
        # A storm is not a broken promise, so no one look counts for more than a few times the limit.
        deviations = np.minimum(self._sensors.virtual(step)[1], 2 * _OVER_PROMISE * self._promised)
        self._variances += _RATE * (deviations**2 - self._variances)
        errors, ease = np.sqrt(self._variances), _CLEARED if self.findings else 1.0
        over = errors / self._promised
        self.ratio = math.sqrt(over.dot(over) / len(errors))
        worst, model = int((errors / self._limits).argmax()), self.plan.model
        evidence = ""
        if errors[worst] > ease * _OVER_LIMIT * self._limits[worst]:
            sensor = self._sensors.sensors[worst]
            amount = f"{errors[worst]:.3g} {model.facts.units[sensor]}".strip()
            name, limit = model.sensors[sensor], self._limits[worst]
            evidence = f"The error of {name!r} is {amount}, over its limit of {limit:g}."
        elif self.ratio > ease * _OVER_PROMISE:
            evidence = f"The virtual sensors' errors are {self.ratio:.1f} times what the plan promised."
        self.findings = [Finding(Cause.ABOVE_PLAN, True, evidence=evidence)] if evidence else []
