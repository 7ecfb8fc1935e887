"""Decide which spares stand in for lost sensors. `solve` is the slow part, and is safe in a thread."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.filter.roster import Roster, weights_of
from fewsense.runtime.core.verdict.standings import Standings
from fewsense.runtime.event import Event
from fewsense.selection.plans.plan import Plan

# Spares that were dead get another try after this many steps, if nothing else could stand in.
_RETRY_STEPS = 1000
# Spares that are called in to isolate a suspected fault, and the steps of such a call.
_SPARES_CALLED = 3
_SHORTEST_CALL, _LONGEST_CALL, _CALLS_APART = 20, 80, 200


@dataclass(frozen=True)
class Need:
    plan: Plan
    lost: frozenset[int]
    dead_spares: frozenset[int]
    doubted: frozenset[int] = frozenset()
    """Sensors that are still fused, but need spares beside them for redundancy."""


@dataclass(frozen=True)
class Cover:
    need: Need
    spares: tuple[int, ...]
    roster: Roster
    unseen_states: list[str]


class Failover:
    def __init__(self, plan: Plan, settings: Settings, standings: Standings) -> None:
        self.plan, self._settings, self._standings = plan, settings, standings
        self.spares: tuple[int, ...] = ()
        self._doubted: frozenset[int] = frozenset()
        self._met = Need(plan, frozenset(), frozenset())
        self._step = self._met_at = 0
        self._called_at = -math.inf

    def follow(self, step: int, suspects: Sequence[int]) -> None:
        """With no shadow to call an audit, spares join the suspects until one is named, or for a while."""
        self._step, since = step, step - self._called_at
        if self._doubted:
            if since > _LONGEST_CALL or (since > _SHORTEST_CALL and not suspects):
                self._doubted = frozenset()
        elif suspects and since > _CALLS_APART and self._settings.shadow == "off" and self._settings.failover:
            # One more sensor shows that the readings disagree. It takes several to show whose fault that is.
            doubted = list(dict.fromkeys([*suspects, *self.plan.indices.tolist()]))[:_SPARES_CALLED]
            self._doubted, self._called_at = frozenset(doubted), step

    def need(self) -> Need | None:
        """What has changed since the last cover, if anything."""
        missing, met = self._standings.lost, self._met
        if not (missing or met.lost or self._doubted or met.doubted) and met.plan is self.plan:
            return None
        chosen = set(self.plan.indices.tolist())
        lost = frozenset(missing.keys() & chosen)
        doubted = (self._doubted & chosen) - lost
        retry = not self.spares and self._step - self._met_at > _RETRY_STEPS
        dead = frozenset() if retry or not (lost or doubted) else (met.dead_spares | missing.keys()) - chosen
        same = met.plan is self.plan and (lost, dead, doubted) == (met.lost, met.dead_spares, met.doubted)
        return None if same else Need(self.plan, lost, dead, doubted)

    def solve(self, need: Need, known_dead: Collection[int] = ()) -> Cover:
        """`known_dead` are sensors that the shadow has found unusable."""
        plan, settings = need.plan, self._settings
        spares: dict[int, float] = {}
        unseen: list[str] = []
        if need.lost or need.doubted:
            from fewsense.selection.spares import (  # most runs never need these
                choose_spares,
                endangered_states,
            )

            chosen = set(plan.indices.tolist())
            if settings.failover:
                spares = choose_spares(
                    plan, need.lost | need.doubted, {*need.dead_spares, *known_dead} - chosen
                )
            unseen = endangered_states(plan, sorted((chosen - need.lost) | spares.keys()))
        # Lost sensors stay on the roster, or nobody would notice their return.
        return Cover(need, tuple(spares), Roster(plan.model, weights_of(plan) | spares, settings), unseen)

    def apply(self, cover: Cover) -> list[Event]:
        need, events = cover.need, []
        names = self.plan.model.sensors
        lost = ", ".join(repr(names[sensor]) for sensor in sorted(need.lost))
        spares = ", ".join(repr(names[sensor]) for sensor in cover.spares)
        if cover.spares and not need.lost:
            message = f"Listening to {spares} too, to find out which sensor reads wrong."
            events.append(Event("witnesses", message, warning=False))
        elif cover.spares:
            events.append(Event("failover", f"Listening to {spares} in place of {lost}."))
        elif need.lost and self._settings.failover and len(self.plan.names) < len(names):
            events.append(Event("failover", f"No spare can stand in for {lost}; the error will be larger."))
        elif self.spares:
            events.append(Event("handback", "Back to the plan's own sensors.", warning=False))
        if cover.unseen_states:
            states = ", ".join(map(repr, cover.unseen_states[:10]))
            events.append(Event("unseen", f"Without {lost}, the error of {states} grows without bound."))
        self.spares, self._met, self._met_at = cover.spares, need, self._step
        return events
