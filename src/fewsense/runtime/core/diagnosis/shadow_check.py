"""The main filter against the shadow, and against the sensors that it does not hear."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.base import Spread
from fewsense.estimators.spread import Diffuse
from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.diagnosis.bounds import Spectrum
from fewsense.runtime.core.diagnosis.filter_check import LARGEST_POWER, PATIENCE, FilterCheck
from fewsense.runtime.core.diagnosis.levels import Gauge, Level
from fewsense.runtime.core.diagnosis.residuals import BLOCK_STEPS, Rows
from fewsense.runtime.core.faults import Fault
from fewsense.runtime.core.shadow import Pair

_CENTRAL_99 = 2.576
_AUDIT_PATIENCE = 2
_KEPT_PER_READING = 0.98


@dataclass(frozen=True, slots=True)
class Gap:
    """‖x − x_shadow‖, its expected RMS, and the range that should hold it in 99 steps of 100."""

    t: float
    audit: int
    size: float
    expected: float
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Evidence:
    """What the shadow makes of a block of steps. It is all that the main loop needs, and never changes."""

    faulty: Mapping[int, Fault]
    accused: frozenset[int]
    """Sensors that one more such block would name."""
    levels: Mapping[str, Gauge]
    wander: float
    witnesses: int
    known_faulty: frozenset[int]
    """Those that the main filter had named by these steps."""


@dataclass(frozen=True, slots=True)
class Finding:
    pair: Pair
    gap: Gap
    evidence: Evidence | None
    """Present when this step completed a block."""

    @property
    def judged(self) -> bool:
        return self.evidence is not None


class ShadowCheck:
    """`study` runs on the shadow's thread. Other threads only read."""

    def __init__(self, model: Model, settings: Settings, main: FilterCheck) -> None:
        self._model, self._main = model, main
        self._exact = settings.estimator == "kalman"
        self._window = settings.audit.window if settings.shadow == "audit" else 0
        patience = _AUDIT_PATIENCE if self._window else PATIENCE
        self.filter = FilterCheck(model, settings, patience)
        self.gap, self.virtual = Level(_AUDIT_PATIENCE), Level(patience)
        self.witnesses = 0
        """Sensors heard in the last block that the main filter did not fuse."""
        self.virtual_sums = np.zeros((3, model.m))
        """Per virtual sensor, with fading weights: readings, squared real errors, and their predictions."""
        self._rows = Rows(model, np.arange(model.m))
        self._pairs: list[Pair] = []
        self._known_faulty: frozenset[int] = frozenset()
        self._acts = settings.gate != 0
        self._gap_powers: list[tuple[float, float, float]] = []
        self._audit = self._audit_steps = 0
        self._spreads: tuple[Spread, Spread] | None = None
        self._virtual_ceiling: tuple[Spread | None, bytes, float] = None, b"", math.inf

    @property
    def faulty(self) -> Mapping[int, Fault]:
        return self.filter.suspects.named if self.filter.suspects else {}

    @property
    def levels(self) -> dict[str, Level]:
        return {
            "shadow_innovations": self.filter.innovations,
            "shadow_residuals": self.filter.residuals,
            "virtual_sensors": self.virtual,
            "gap": self.gap,
        }

    def study(self, pair: Pair) -> Finding:
        if pair.audit != self._audit:
            self._audit, self._audit_steps = pair.audit, 0
        self._audit_steps += 1
        self._pairs.append(pair)
        evidence = None
        with np.errstate(all="ignore"):
            gap = self._measure_gap(pair)
            if pair.main.faulty != self._known_faulty:
                self._take_note(pair)
            if len(self._pairs) >= BLOCK_STEPS or (self._pairs and self._audit_steps == self._window):
                self._judge()
                suspects, levels = self.filter.suspects, {k: v.gauge for k, v in self.levels.items()}
                accused = frozenset(suspects.in_doubt if suspects else ())
                evidence = Evidence(
                    self.faulty, accused, levels, self.filter.wander, self.witnesses, self._known_faulty
                )
        return Finding(pair, gap, evidence)

    def _take_note(self, pair: Pair) -> None:
        """The main filter has named a sensor, or taken one back."""
        before, now = self._known_faulty, pair.main.faulty
        self._known_faulty = now
        for sensor in before - now if self.filter.suspects else ():
            self.filter.suspects.pardon(sensor)  # type: ignore[union-attr]
        if self._acts and now - before:
            self.filter.start_afresh(now)
            self._pairs, self._gap_powers = [], []
            if not (now - before).isdisjoint(pair.main.sensors.tolist()):
                self.gap.forget()
                self.virtual.forget()

    def _measure_gap(self, pair: Pair) -> Gap:
        main, shadow = pair.main.estimate, pair.shadow.estimate
        if self._spreads != (main.spread, shadow.spread):
            self._spreads = main.spread, shadow.spread
            # Least squares is not optimal, so for it only the bound on any difference of two errors holds.
            P, P_shadow = main.spread.P, shadow.spread.P
            covariance = P - P_shadow if self._exact else 2 * (P + P_shadow)
            # The alarm measures each state in its own deviations, so that units do not matter.
            std = np.maximum(main.spread.std, shadow.spread.std)
            self._scale = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
            self._plain = Spectrum.of(covariance)
            self._scaled = Spectrum.of(covariance * np.outer(self._scale, self._scale))
            # Two connections do not lose the same messages: a gap within the shadow's own error is no news.
            self._slack = float(np.square(shadow.spread.std * self._scale).sum())
        difference, plain, scaled = main.x - shadow.x, self._plain, self._scaled
        if shadow.used >= main.used and not isinstance(main.spread, Diffuse):
            power = float(np.square(difference * self._scale).sum())
            self._gap_powers.append((power, scaled.trace + 0.1 * self._slack, scaled.ceiling + self._slack))
        low = plain.quantile(-_CENTRAL_99) if self._exact else 0.0
        squares = float(difference @ difference), plain.trace, low, plain.quantile(_CENTRAL_99)
        return Gap(pair.main.t, pair.audit, *map(math.sqrt, squares))

    def _judge(self) -> None:
        pairs, self._pairs = self._pairs, []
        self.filter.add([pair.shadow for pair in pairs], self._main.wander)
        wander = max(self._main.wander, self.filter.wander)
        if self._gap_powers:
            power, expected, ceiling = np.sum(self._gap_powers, axis=0).tolist()
            self._gap_powers.clear()
            if expected > 0:
                self.gap.add_correlated(power / expected, ceiling / expected, wander)
        self._judge_virtual(pairs, wander)

    def _judge_virtual(self, pairs: list[Pair], wander: float) -> None:
        """Two filters can share a wrong model and agree, but the real sensors will not."""
        rows, mains = self._rows, [pair.main for pair in pairs]
        errors = np.array([pair.shadow.aligned for pair in pairs]) - rows.expected(mains)
        variances = np.array([rows.variances(step.estimate.spread) for step in mains])
        variances += [pair.shadow.timing.noise if pair.shadow.timing else rows.noise for pair in pairs]
        for row, step in enumerate(mains):
            errors[row, step.sensors] = np.nan
            if step.turn:
                errors[row, step.turn.sensors] = np.nan
        heard = np.isfinite(errors * variances)
        squares, counts = np.where(heard, errors**2, 0.0), heard.sum(axis=0)
        fresh = counts, squares.sum(axis=0), np.where(heard, variances, 0.0).sum(axis=0)
        self.virtual_sums = self.virtual_sums * _KEPT_PER_READING**counts + fresh
        self.witnesses = int(np.count_nonzero(counts))

        fused = np.array([pair.shadow.fused for pair in pairs])
        if 2 * np.count_nonzero(heard & fused) > np.count_nonzero(heard):
            heard &= fused
        heard[:, [*self.faulty, *self._known_faulty]] = False
        # One faulty sensor in the main filter explains its errors. Several at once are no coincidence.
        if np.isin(mains[-1].sensors[mains[-1].fused], list(self.faulty)).sum() == 1:
            self.virtual.forget()
        elif heard.any():
            level = float(np.minimum(squares / variances, LARGEST_POWER)[heard].mean())
            weights = heard.sum(axis=0) / np.count_nonzero(heard)
            self.virtual.add_correlated(level, self._ceiling(mains[-1].estimate.spread, weights), wander)

    def _ceiling(self, spread: Spread, weights: Floats) -> float:
        """Virtual sensors all err with the same state, so their mean square has few degrees of freedom."""
        rows, key = self._rows, weights.tobytes()
        if self._virtual_ceiling[:2] != (spread, key):
            scale = weights / (rows.variances(spread) + rows.noise)
            seen = (rows.C * np.sqrt(scale)[:, None]) @ spread.root
            state, own = Spectrum.of(seen.T @ seen), scale * rows.noise
            if self._model.correlated:
                root = np.sqrt(scale)
                noise = float(np.linalg.norm(self._model.noise * np.outer(root, root)))
                # The estimate's error then shares noise with these sensors, which can double the variance.
                ceiling = 2 * Spectrum(1.0, state.frobenius + noise, state.largest + noise).ceiling
            else:
                frobenius = state.frobenius + float(np.linalg.norm(own))
                ceiling = Spectrum(1.0, frobenius, state.largest + float(own.max())).ceiling
            self._virtual_ceiling = spread, key, ceiling
        return self._virtual_ceiling[2]
