"""The figures that a plan states: its certificate and its predicted errors."""

import math
from dataclasses import dataclass, field

from fewsense.selection.plans.plan_format import Unbounded


@dataclass(frozen=True)
class Certificate:
    """(1−ε)W ⪯ G ⪯ (1+ε)W over `horizon` steps, on the `rank` directions that all sensors together see.

    `whitened` says that each row of C was first divided by its noise deviation. `epsilon_after_loss` is the
    worst ε with one sensor or group gone, for plans that must survive that.
    """

    epsilon: float
    horizon: int
    whitened: bool
    rank: int
    epsilon_after_loss: float | None = None


@dataclass(frozen=True)
class Alternative:
    """The errors of another set, of this many fixed sensors, as in `Predicted`."""

    sensors: int
    chosen: float
    unchosen: float | None = None


@dataclass(frozen=True)
class Predicted:
    """Steady-state RMS errors of the objective, after a Kalman update, with the chosen and with all sensors.

    `chosen_std` and `full_std` hold each state's deviation. `unchosen` is the RMS gap between the estimates
    of the unchosen sensors and what they would read. `after_loss` is `chosen` after the worst single loss,
    for plans that must survive one. `lower_bound` is a `chosen` that no set of this size can beat.

    `sensor_errors` holds that gap for each sensor, in its own unit even under `normalise`. With a rotation,
    the errors are means over its cycle, and a gap counts only at the steps that do not hear the sensor.
    `all_fixed` is then the best set found that has as many readings a step and does not rotate.
    """

    chosen: float
    full: float
    chosen_std: tuple[Unbounded, ...]
    full_std: tuple[Unbounded, ...]
    unchosen: float | None = None
    after_loss: float | None = None
    lower_bound: float | None = None
    worst_sensor: str | None = None
    without_rotation: Alternative | None = None
    all_fixed: Alternative | None = None
    sensor_errors: tuple[Unbounded, ...] = field(default=(), repr=False)

    @property
    def ratio(self) -> float:
        return self.chosen / self.full if self.full else (math.inf if self.chosen else 1.0)
