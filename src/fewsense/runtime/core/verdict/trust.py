"""The one answer that an operator wants: can the estimate be trusted now?"""

from typing import Literal, NamedTuple

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.diagnosis import Diagnosis
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.alarms import Board, Kind
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.text import age_text, listing

_STALL_SECONDS = 10.0
_SPOILING = {
    Kind.MODEL_MISMATCH: "The model no longer fits the readings.",
    Kind.ESTIMATE_DIVERGING: "The estimate has left the shadow's.",
    Kind.FALLING_BEHIND: "The runtime is falling behind, so estimates are late.",
}


class Verdict(NamedTuple):
    state: Literal["trusted", "attention", "waiting", "untrusted"]
    reason: str

    @property
    def trusted(self) -> bool:
        return self.state in ("trusted", "attention")


class Trust:
    def __init__(self, settings: Settings, health: Health, diagnosis: Diagnosis, board: Board) -> None:
        self._settings, self._health, self._diagnosis, self._board = settings, health, diagnosis, board
        self._model = diagnosis.model
        self.latest: Step | None = None
        self.coasting_steps = 0
        self.doubt: str | None = None
        """Why the latest estimate may be wrong, though no alarm says so yet."""
        self.suspicion: str | None = None
        """The same, for as long as the findings stand."""
        self._fused_any = False

    def add(self, step: Step) -> None:
        self.latest, self.doubt = step, None
        self.coasting_steps = 0 if step.estimate.used else self.coasting_steps + 1
        self._fused_any |= bool(step.estimate.used)

    def trusted(self, vitals: Vitals) -> bool:
        return self._fused_any and not self._problem(vitals, 0.0)

    def verdict(self, vitals: Vitals, idle_seconds: float = 0.0) -> Verdict:
        """`idle_seconds` is the time since the latest step."""
        if problem := self._problem(vitals, idle_seconds):
            return Verdict("untrusted", problem)
        if not self._fused_any:
            return Verdict("waiting", self._awaiting(vitals))
        if self._board.active.keys() == {Kind.ERROR_ABOVE_PLAN}:
            return Verdict("attention", "The errors are larger than planned. The error bands allow for that.")
        if self._board.active:
            cover = "Spares are standing in" if vitals.standing_in else "The estimate does without it"
            return Verdict(
                "attention", f"A sensor needs attention. {cover}, and the error bands allow for that."
            )
        return Verdict("trusted", self._assurance(vitals))

    def _problem(self, vitals: Vitals, idle_seconds: float) -> str | None:
        if not vitals.online:
            return "Not connected to the broker."
        if vitals.refusal:
            return vitals.refusal
        health = self._health
        if self.coasting_steps or health.site_quiet or idle_seconds > _STALL_SECONDS:
            patience = health.patience
            if self.coasting_steps >= patience:
                return (
                    f"No readings for {self.coasting_steps:,} steps: the estimate is coasting on the model."
                )
            if health.site_quiet >= patience or (health.only_held and patience < float("inf")):
                return "Nothing shows that any device is alive, so the values that are held may be stale."
            if idle_seconds > max(_STALL_SECONDS, min(patience, self._settings.lost_after) * self._model.dt):
                return f"No estimate for {idle_seconds:,.0f} s."
        if active := self._board.active:
            for kind, reason in _SPOILING.items():
                if kind in active:
                    return reason
        return self.doubt or self.suspicion

    def _awaiting(self, vitals: Vitals) -> str:
        total, unheard = len(vitals.listening), [self._model.sensors[sensor] for sensor in vitals.unheard]
        if len(unheard) == total:
            return "Connected, and waiting for the first readings."
        heard = f"Heard {total - len(unheard):,} of {total:,} sensors, and waiting for the first step to end."
        return f"{heard} Not heard yet: {listing(unheard)}." if unheard else heard

    def _assurance(self, vitals: Vitals) -> str:
        diagnosis, fits = self._diagnosis, "The chosen sensors fit the model."
        if (age := diagnosis.steps_since_witnessed) is not None:
            ago = age_text(age * self._model.dt)
            if age < 2:
                return "The estimate agrees with the sensors that it does not use."
            if diagnosis.is_current(age):
                return f"The estimate agreed with the sensors that it does not use {ago} ago."
            return f"{fits} The others were last checked {ago} ago, and may have strayed since."
        if self._settings.shadow == "off":
            return f"{fits} No shadow runs here to check the others."
        if not vitals.shadow_online:
            return f"{fits} The shadow is not connected, so the others go unchecked."
        if not diagnosis.audited:
            return f"{fits} The shadow has yet to check the others."
        if len(vitals.listening) < self._model.m:
            return f"{fits} The shadow hears no other sensor to check them against."
        return fits
