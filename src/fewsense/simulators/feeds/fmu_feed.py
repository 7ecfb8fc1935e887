"""An FMI co-simulation FMU as the plant, through FMPy. It is native code, and is run only when named."""

import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any, Self

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import FewsenseError, InputError, blaming, did_you_mean
from fewsense.models.model import Model
from fewsense.simulators.feeds.feed import Between, Feed, Sample, mention_lacking
from fewsense.storage import StrPath

_NUMBERS = ("Real", "Float64", "Float32", "Integer", "Int32", "Boolean")


class FmuFeed(Feed):
    """Its variables are matched to sensors and inputs by name. They are exact, so readings get the model's R.

    An input of the model that the FMU computes is read from it. One that it takes starts at u_op, or else at
    the FMU's own start value.
    """

    def __init__(self, model: Model, path: StrPath, needed: Collection[str] = ()) -> None:
        super().__init__(model)
        try:
            import fmpy
        except ImportError:
            raise FewsenseError(
                'An FMU needs FMPy. Run `pip install ".[fmu]"` in fewsense\'s checkout.'
            ) from None
        with blaming(path):
            open(path, "rb").close()
            try:
                description = fmpy.read_model_description(str(path), validate=False)
            except Exception as error:  # FMPy raises nearly anything
                raise InputError(f"this is no FMU, or a damaged one ({error}). Export it again.") from error
            if description.coSimulation is None or description.fmiVersion.startswith("1"):
                raise InputError("this FMU is not for co-simulation in FMI 2 or 3. Export it as that.")
            known = {v.name: v for v in description.modelVariables if v.type in _NUMBERS and not v.dimensions}
            mention_lacking(model, known, needed, "the FMU")
            for name in set(model.inputs) - known.keys():
                raise InputError(
                    f"the FMU has no variable for the input {name!r}.{did_you_mean(name, known)}"
                )
        self._path, self._description = path, description
        self._sensors = {at: known[name] for at, name in enumerate(model.sensors) if name in known}
        inputs = {at: known[name] for at, name in enumerate(model.inputs)}
        self._set = {
            at: v for at, v in inputs.items() if v.causality == "input" or v.variability == "tunable"
        }
        self._computed = {at: variable for at, variable in inputs.items() if at not in self._set}
        for at, variable in self._set.items():
            self.first_inputs[at] = self.first_inputs[at] or float(
                {"true": 1, "false": 0}.get(variable.start, variable.start or 0)
            )
        self._fmu: Any
        self._rng: np.random.Generator

    @contextmanager
    def running(self, rng: np.random.Generator) -> Iterator[Self]:
        import fmpy.simulation

        run, folder = copy(self), tempfile.mkdtemp(prefix="fewsense-fmu-")
        try:
            with self._reporting("could not be started"):
                fmpy.extract(self._path, folder)
                fmu = fmpy.simulation.instantiate_fmu(folder, self._description, "CoSimulation")
            try:
                run._fmu, run._rng = fmu, rng
                yield run
            finally:
                with suppress(Exception):  # one that has failed may refuse
                    fmu.terminate()
                fmu.freeInstance()
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def advance(self, k: int, u: Floats) -> Sample:
        fmu, model, u = self._fmu, self.model, u.copy()
        with self._reporting(f"failed at {k * model.dt:g} s"):
            if not k:
                if self._description.fmiVersion.startswith("2"):
                    fmu.setupExperiment(startTime=0.0)
                fmu.enterInitializationMode()
            for at, variable in self._set.items():
                value = u[at] if variable.type in _NUMBERS[:3] else round(u[at])
                getattr(fmu, f"set{variable.type}")([variable.valueReference], [value])
            if not k:
                fmu.exitInitializationMode()
            self._read(self._computed, u)
            self._now = self._read(self._sensors, np.full(model.m, np.nan))
            fmu.doStep(k * model.dt, model.dt)
            self._next = self._read(self._sensors, np.full(model.m, np.nan))
        self._deviations = np.sqrt(model.model_for(u).variances)
        return Sample(self._now + self._deviations * self._rng.standard_normal(model.m), u)

    def between(self, sensors: Indices, fractions: Floats, rng: np.random.Generator) -> Between:
        exact = self._now[sensors] + fractions * (self._next - self._now)[sensors]
        return Between(
            sensors, fractions, exact + self._deviations[sensors] * rng.standard_normal(len(sensors))
        )

    def _read(self, variables: dict[int, Any], values: Floats) -> Floats:
        for at, variable in variables.items():
            values[at] = getattr(self._fmu, f"get{variable.type}")([variable.valueReference])[0]
        return values

    @contextmanager
    def _reporting(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise FewsenseError(f"{self._path}: the FMU {what}: {error}") from error
