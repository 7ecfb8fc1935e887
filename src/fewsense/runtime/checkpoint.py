"""The filter's state on disk. A file that cannot be trusted is renamed, never used and never deleted."""

import hashlib
import itertools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from fewsense.arrays import Floats
from fewsense.errors import InputError, blaming
from fewsense.estimators.base import Estimate, Spread
from fewsense.estimators.least_squares import Fit
from fewsense.format_versions import check_format
from fewsense.models.model import Model
from fewsense.runtime.core.filter.carry_over import carry_over
from fewsense.runtime.core.step import Belief, GateMemory
from fewsense.runtime.event import Event
from fewsense.storage import atomic_write, remove_scratch, unless_unwritable

FORMAT = 1
# Sensors per state whose rows are kept with it: enough to carry it to another model, and light on a flash
# disk.
_ROWS_PER_STATE, _FEWEST_ROWS = 3, 48


@dataclass(frozen=True)
class Checkpoint:
    next_step: int
    belief: Belief
    offset: int
    core: Mapping[str, Any] | None = None
    """As `Core.saved` gives it."""


class _Untrusted(Exception):
    pass


class CheckpointFile:
    def __init__(self, folder: Path, name: str, model: Model, clock: str) -> None:
        with blaming(folder), unless_unwritable():  # the first save tells of that
            folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.checkpoint.json"
        self._model, self._clock = model, clock
        self._carried = False
        self.failing = self._blocked = False
        self._in_turn = threading.Lock()  # a save cut short by the stop must not land after the last one

    def load(self) -> tuple[Checkpoint | None, Event | None]:
        remove_scratch(self.path.parent, self.path.name)
        try:
            checkpoint = self._decode(self.path.read_bytes())
        except FileNotFoundError:
            return None, None
        except _Untrusted as problem:
            return None, self._set_aside(str(problem))
        except (OSError, ValueError, KeyError, TypeError):
            return None, self._set_aside("is damaged")
        message = f"Resuming from the checkpoint after step {checkpoint.next_step - 1}."
        if self._carried:
            message += " It is of another model, and is carried over through the sensors that both have."
        return checkpoint, Event("checkpoint", message, warning=False)

    def save(self, checkpoint: Checkpoint) -> Event | None:
        """Never raises for a full or broken disk; reports the first failure and the recovery."""
        if self._blocked:
            return None
        was_failing = self.failing
        try:
            if was_failing:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            with self._in_turn, atomic_write(self.path) as file:
                file.write(self._encode(checkpoint))
        except OSError as error:
            self.failing = True
            message = (
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Estimation goes on without it."
            )
            return None if was_failing else Event("checkpoint", message)
        self.failing = False
        return (
            Event("checkpoint", "Checkpoints are being written again.", warning=False)
            if was_failing
            else None
        )

    def _set_aside(self, why: str) -> Event:
        names = (self.path.with_name(f"{self.path.name}.set-aside-{n}") for n in itertools.count(1))
        try:
            fate = f"It is kept as {self.path.rename(next(n for n in names if not n.exists())).name}"
        except OSError as error:
            self._blocked = True
            fate = f"It cannot be moved ({error.strerror}), so no new one will be written"
        return Event("checkpoint", f"The checkpoint {self.path} {why}. {fate}; starting from the prior.")

    @cached_property
    def _view(self) -> orjson.Fragment:
        """As much of the model as it takes to say what the state means."""
        model = self._model.model_for(None)
        count = min(model.m, max(_FEWEST_ROWS, _ROWS_PER_STATE * model.n))
        fields = model.subset(np.linspace(0, model.m - 1, count).round().astype(np.intp)).fields()
        view = {
            key: fields[key]
            for key in ("A", "B", "C", "D", "offset", "dt", "sensors", "inputs", "x_op", "u_op", "dx_op")
            if key in fields
        }
        return orjson.Fragment(orjson.dumps(view, option=orjson.OPT_SERIALIZE_NUMPY))

    def _carry_over(self, belief: Belief, view: dict[str, Any] | None) -> Belief:
        carried = None
        if view and view["dt"] == self._model.dt:
            carried = carry_over(belief, Model(**view, Q=0, R=1), self._model)
        if carried is None:
            raise _Untrusted("belongs to another model")
        self._carried = True
        return carried

    def _encode(self, checkpoint: Checkpoint) -> bytes:
        belief = checkpoint.belief
        fit = belief.estimate.spread.memory
        state: dict[str, Any] = {
            "model": self._model.fingerprint,
            "clock": self._clock,
            "next_step": checkpoint.next_step,
            "offset": checkpoint.offset,
            "predicted": belief.predicted,
            "x": belief.estimate.x.tolist(),
            "P": belief.estimate.spread.P.tolist(),
            "u": None if belief.u is None else belief.u.tolist(),
            "restlessness": belief.gate.restlessness,
            "fit": None,
            "view": self._view,
            "core": checkpoint.core,
        }
        if isinstance(fit, Fit):
            state["fit"] = [fit.known.tolist(), fit.unseen.tolist(), fit.power.tolist(), fit.ceiling]
        body = orjson.dumps(state, option=orjson.OPT_SERIALIZE_NUMPY)
        return b'{"format":%d,"sha256":"%s","state":%s}\n' % (FORMAT, _digest(body).encode(), body)

    def _decode(self, raw: bytes) -> Checkpoint:
        document = orjson.loads(raw)
        try:
            check_format(document["format"], FORMAT)
        except InputError:
            raise _Untrusted(
                f"has format {document['format']!r}, which this fewsense does not know"
            ) from None
        # The sum is over the bytes as written, since another JSON library may print numbers differently.
        if document["sha256"] != _digest(raw.partition(b'"state":')[2].rstrip()[:-1]):
            raise _Untrusted("is damaged")
        state = document["state"]
        if state["clock"] != self._clock:
            raise _Untrusted(f"was written under the {state['clock']} clock")
        fit = None
        if state["fit"]:
            known, unseen, power, ceiling = state["fit"]
            fit = Fit(_floats(known), _floats(unseen), _floats(power), ceiling)
        estimate = Estimate(_floats(state["x"]), Spread(_floats(state["P"]), memory=fit))
        u = None if state["u"] is None else _floats(state["u"])
        belief = Belief(estimate, state["predicted"], u, GateMemory(state["restlessness"]))
        if state["model"] != self._model.fingerprint:
            belief = self._carry_over(belief, state.get("view"))
        return Checkpoint(state["next_step"], belief, state["offset"], state.get("core"))


def _digest(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()


def _floats(values: Any) -> Floats:
    return np.array(values, dtype=float)
