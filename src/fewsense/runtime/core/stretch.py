"""Many rows of a log, filtered at once on the assumption that nothing happens in them.

Most of a log is calm: nothing is rejected, lost, suspected or named. Each part of the core says how many of
the steps ahead would be calm for it. Those are taken together, with the same outcome as one by one.
"""

from dataclasses import dataclass, replace

import numpy as np

from fewsense.arrays import Floats, Mask, row_variances
from fewsense.estimators import batch
from fewsense.estimators.recursion import KalmanRecursion
from fewsense.estimators.spread import Estimate, Spread, variances_over
from fewsense.models.model import Model
from fewsense.runtime.core.filter.gate import GateMemory, pass_while_calm
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.step import Belief, Status, Step


@dataclass(frozen=True, slots=True)
class Stretch:
    """Every table has a row per step, and every reading was fused."""

    model: Model
    roster: Roster
    first: int
    before: Belief
    readings: Floats
    surprise: Floats
    """Both have a column per member of the roster, and NaN where no reading came."""
    inputs: Floats | None
    x: Floats
    std: Floats
    spreads: list[Spread]
    expected: Floats
    variances: Floats
    """C x + D u + offset and the diagonal of CPCᵀ, for every sensor of the model."""
    restlessness: list[float]

    @classmethod
    def filtered(
        cls, model: Model, roster: Roster, first: int, before: Belief, rows: batch.Block, gate: float
    ) -> "Stretch":
        """It ends before the first step that the gate would look into. `rows` are in the sensors' units."""
        kalman, own, inputs = roster.estimator, roster.model, rows.U
        assert isinstance(kalman, KalmanRecursion)
        prior = before.estimate if before.predicted else kalman.predict(before.estimate, before.u)
        weighted = batch.Block(rows.Y * roster.weights, None, inputs)
        done = batch.forward(kalman, prior, weighted)
        # Each step's posterior gives the next one's forecast: C A x, with the variance C (A P Aᵀ + Q) Cᵀ.
        variances, of_states = variances_over(done.spreads, np.vstack([model.C, own.C @ own.A]))
        ahead = variances[:-1, model.m :] + row_variances(own.C, own.Q)
        deviations = np.sqrt(np.vstack([prior.spread.variances(own.C), ahead]) + own.variances)
        centred, pushes = weighted.drive(own, 0, len(done.x))
        surprise = (centred - np.vstack([prior.x, (done.x @ own.A.T + pushes)[:-1]]) @ own.C.T) / deviations
        expected = done.x @ model.C.T + model.offset + (0.0 if inputs is None else inputs @ model.D.T)
        restlessness = [before.gate.restlessness] * len(surprise)
        if gate:
            restlessness = pass_while_calm(roster, weighted.Y, surprise, before.gate, gate)
        return cls(
            model, roster, first, before, rows.Y, surprise, inputs, done.x, np.sqrt(of_states), done.spreads,
            expected, variances[:, : model.m], restlessness,
        ).head(len(restlessness))  # fmt: skip

    def __len__(self) -> int:
        return len(self.x)

    def head(self, steps: int) -> "Stretch":
        tables = "readings", "surprise", "x", "std", "spreads", "expected", "variances", "restlessness"
        inputs = None if self.inputs is None else self.inputs[:steps]
        return replace(self, inputs=inputs, **{name: getattr(self, name)[:steps] for name in tables})

    def belief_after(self, row: int) -> Belief:
        if row < 0:
            return self.before
        estimate = Estimate(self.x[row], self.spreads[row], int(np.count_nonzero(self.fused(row))))
        u = self.before.u if self.inputs is None else self.inputs[row]
        return Belief(estimate, False, u, GateMemory(self.restlessness[row]))

    def fused(self, row: int) -> Mask:
        return np.isfinite(self.readings[row, :])

    def step(self, row: int) -> Step:
        """Any missing reading makes it degraded, whether or not one was due."""
        after, number = self.belief_after(row), self.first + row
        status: Status = "ok" if after.estimate.used == len(self.roster.members) else "degraded"
        return Step(
            number, number * self.model.dt, after.estimate, status, self.roster.indices, self.readings[row],
            self.surprise[row], self.fused(row), after.u, self.belief_after(row - 1), 0.0, trusted=True,
            model=self.model,
        )  # fmt: skip
