"""Decide which spares stand in for lost sensors. `solve` is the slow part, and is safe in a thread."""

from collections.abc import Collection
from dataclasses import dataclass

from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.filter.roster import Roster, weights_of
from fewsense.runtime.event import Event
from fewsense.selection.plans.plan import Plan

# Spares that were dead get another try after this many steps, if nothing else could stand in.
_RETRY_STEPS = 1000


@dataclass(frozen=True)
class Need:
    plan: Plan
    lost: frozenset[int]
    dead_spares: frozenset[int]
    doubted: frozenset[int] = frozenset()
    """Sensors that are still fused, but need spares beside them as witnesses."""


@dataclass(frozen=True)
class Cover:
    need: Need
    spares: tuple[int, ...]
    roster: Roster
    unseen_states: list[str]


class Failover:
    def __init__(self, plan: Plan, engine: Engine) -> None:
        self.plan, self._engine = plan, engine
        self.spares: tuple[int, ...] = ()
        self.doubted: frozenset[int] = frozenset()
        self._met = Need(plan, frozenset(), frozenset())
        self._met_at = 0

    def need(self) -> Need | None:
        """What has changed since the last cover, if anything."""
        engine, met = self._engine, self._met
        if not (engine.health.lost or met.lost or self.doubted or met.doubted) and met.plan is self.plan:
            return None
        chosen = set(self.plan.indices.tolist())
        lost = frozenset(engine.health.lost.keys() & chosen)
        doubted = (self.doubted & chosen) - lost
        retry = not self.spares and (engine.next_step or 0) - self._met_at > _RETRY_STEPS
        dead = (
            frozenset()
            if retry or not (lost or doubted)
            else (met.dead_spares | engine.health.lost.keys()) - chosen
        )
        same = met.plan is self.plan and (lost, dead, doubted) == (met.lost, met.dead_spares, met.doubted)
        return None if same else Need(self.plan, lost, dead, doubted)

    def solve(self, need: Need, known_dead: Collection[int] = ()) -> Cover:
        """`known_dead` are sensors that the shadow has found unusable."""
        plan, settings = need.plan, self._engine.settings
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

    def apply(self, cover: Cover, now: float) -> None:
        engine, need = self._engine, cover.need
        names = self.plan.model.sensors
        lost = ", ".join(repr(names[sensor]) for sensor in sorted(need.lost))
        spares = ", ".join(repr(names[sensor]) for sensor in cover.spares)
        if cover.spares and not need.lost:
            message = f"Listening to {spares} too, to find out which sensor reads wrong."
            engine.events.append(Event("witnesses", message, warning=False))
        elif cover.spares:
            engine.events.append(Event("failover", f"Listening to {spares} in place of {lost}."))
        elif need.lost and engine.settings.failover:
            engine.events.append(
                Event("failover", f"No spare can stand in for {lost}; the error will be larger.")
            )
        elif self.spares:
            engine.events.append(Event("handback", "Back to the plan's own sensors.", warning=False))
        if cover.unseen_states:
            states = ", ".join(map(repr, cover.unseen_states[:10]))
            engine.events.append(
                Event("unseen", f"Without {lost}, the error of {states} grows without bound.")
            )
        engine.listen(cover.roster, now)
        engine.covered, engine.spares = set(need.lost), cover.spares
        self.spares, self._met, self._met_at = cover.spares, need, engine.next_step or 0
