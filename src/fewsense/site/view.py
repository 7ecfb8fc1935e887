"""What the page says of how far a site has come."""

import math
import time
from collections.abc import Mapping
from typing import Any

from fewsense.runtime.outputs.labels import labels_for
from fewsense.site.fitter import Fitter
from fewsense.site.recording import Recording
from fewsense.site.state import State

_MOST_SHOWN = 200


def progress_view(state: State, recording: Recording, fitter: Fitter) -> dict[str, Any]:
    return {
        "filters": list(recording.filters),
        "recording": recording.recorder is not None,
        "problem": recording.problem,
        "fitting": fitter.is_fitting,
        "found": len(state.sensors),
        "rows": state.rows,
        "next_fit_rows": fitter.next_rows,
        "step": recording.step,
        "narrows": state.goal.narrows and not state.is_narrow,
        **state.progress.model_dump(include={"models", "outcome", "long_enough", "offers", "offers_unit"}),
    }


def waiting_view(
    state: State, own_labels: Mapping[str, str], heard_at: Mapping[str, float]
) -> list[dict[str, Any]]:
    """The sensors that no model has yet. They are labelled beside the model's, so that no two read alike."""
    waiting, now = list(state.unmodelled().items())[:_MOST_SHOWN], time.time()
    modelled = state.plan.model.sensors[:_MOST_SHOWN] if state.plan else ()
    labels = labels_for([*modelled, *dict(waiting)], own_labels)[len(modelled) :] if waiting else []
    return [
        {
            "name": name, "label": label, "unit": sensor.unit, "reading": sensor.value,
            "readings": sensor.readings, "age": now - heard_at.get(name, math.nan),
            "why": state.progress.left_out.get(name, ""),
        }
        for (name, sensor), label in zip(waiting, labels, strict=True)
    ]  # fmt: skip
