"""The sensor noise to plan with: larger for a sensor that is not heard at every step."""

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, row_variances
from fewsense.models.model import Model

# A sensor that is heard at this share of the steps counts as always heard.
_STEADY = 0.9
# Readings go missing in runs. This is the g below for runs of about five steps.
_OUTAGE_STEPS = 10
_MOST_DOUBLINGS = 14
# In steps: long enough for such a sensor's turns to count for nearly nothing.
_UNKNOWN_SILENCE = 1000


def heard_shares(model: Model) -> tuple[Floats, Floats]:
    """The share of its reports that arrive from each sensor, and the share of steps at which one is due.

    The first is relative to the best sensor, since gaps that hit all alike, such as nights, favour none.
    A stopped sensor is chosen only if required, and is then taken to have been mended.
    """
    facts = model.facts
    arriving = facts.presence / (facts.presence.max() or 1.0)
    due = np.where(facts.on_change > 0, 1.0, model.dt / np.maximum(facts.period, model.dt))
    return np.where((arriving > 0) & (arriving < _STEADY), arriving, 1.0), np.where(due < _STEADY, due, 1.0)


def steps_to_hear(model: Model) -> Indices:
    """For how many steps in a row each sensor must be listened to, for one of its reports to be due."""
    return np.ceil(1 / heard_shares(model)[1] - (1 - _STEADY)).astype(np.intp)


def gap_variances(model: Model, in_turns: Mask | bool = False) -> Floats:
    """The noise of a sensor that is always heard, and as useful as each of these with its gaps.

    For one heard at a share s of the steps, that is r/s + (1/s − 1) v(g), where v(g) = Σ_{t<g} cAᵗQ(cAᵗ)ᵀ is
    how far its quantity moves in g steps. With one report in k steps, g = (k + 1)/4 gives the mean error of
    a sharply read random walk exactly.

    The silence of an on-change sensor tells nothing if it is heard only `in_turns`. All that it is sure to
    send is one report in its longest silence.
    """
    arriving, due = heard_shares(model)
    silence = np.where(
        model.facts.longest_silence > 0, model.facts.longest_silence / model.dt, _UNKNOWN_SILENCE
    )
    due = np.where(in_turns & (model.facts.on_change > 0), 1 / np.maximum(silence, 1), due)
    shares, variances = arriving * due, model.variances.copy()
    if (patchy := shares < 1).any():
        steps = (1 / due + 1) / 4 + _OUTAGE_STEPS * (arriving < 1)
        moved = _movement(model, model.C[patchy], steps[patchy])
        variances[patchy] = (variances[patchy] + (1 - shares[patchy]) * moved) / shares[patchy]
    return variances


def _movement(model: Model, rows: Floats, steps: Floats) -> Floats:
    """v(g) for each row, drawn straight between g = 0, 1, 2, 4, …"""
    power, total = model.A, model.Q
    moved, before, low = np.zeros(len(rows)), np.zeros(len(rows)), 0
    for high in (2**doublings for doublings in range(_MOST_DOUBLINGS)):
        now = row_variances(rows, total)
        moved += (now - before) * np.clip((steps - low) / (high - low), 0, 1)
        if high >= steps.max() or np.abs(power).max() > 1e30:
            break
        power, total, before, low = power @ power, total + power @ total @ power.T, now, high
    return moved
