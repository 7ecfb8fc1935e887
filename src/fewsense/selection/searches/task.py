"""What a selection method is given, and what it gives back."""

from dataclasses import dataclass, field

from fewsense.arrays import Floats, Indices
from fewsense.progress import Progress, silent
from fewsense.selection.analysis.forecast import Forecast
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.constraints.objective import Goal
from fewsense.selection.constraints.rules import Rules
from fewsense.selection.constraints.units import Units
from fewsense.selection.searches.search import Aim


@dataclass(frozen=True)
class PaperOptions:
    """The flags of the paper's methods."""

    samples: int | None = None
    delta: float = 0.1
    smallest: bool = False
    unweighted: bool = False
    metric: str = "min-eig"


@dataclass(frozen=True)
class Task:
    """`forecast` gives any set's Kalman error, and `gramian` its ε."""

    forecast: Forecast
    gramian: Gramian
    method: str
    goal: Goal = field(default_factory=Goal)
    rules: Rules = field(default_factory=Rules)
    options: PaperOptions = field(default_factory=PaperOptions)
    seed: int = 0
    progress: Progress = silent

    def units(self) -> Units:
        return Units(self.forecast.model.m, self.rules, self.goal.budget)

    def aim(self, limit: float | None = None) -> Aim:
        return Aim(limit, self.rules.survive, self.seed, self.progress)


@dataclass(frozen=True)
class Sample:
    """How a choice was drawn: `counts` and `probabilities` are per chosen sensor.

    `delta` is the chance of failure, if a theorem set the number of draws.
    """

    counts: Indices
    probabilities: Floats
    expected_distinct: float
    delta: float | None


@dataclass(frozen=True)
class Choice:
    """The sensors' indices, rising, and their entries of Π if those are not all 1."""

    indices: Indices
    weights: Floats | None = None
    sample: Sample | None = None
