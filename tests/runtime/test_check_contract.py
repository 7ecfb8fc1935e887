"""What `checks.block.Check` promises, of every check there is."""

import importlib
import inspect
import pickle
import pkgutil
from functools import cache

import numpy as np
import pytest

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core import checks
from fewsense.runtime.core.checks import level_checks
from fewsense.runtime.core.checks.bias_check import BiasCheck
from fewsense.runtime.core.checks.block import BLOCK_STEPS, Block
from fewsense.runtime.core.checks.filter_check import FilterCheck
from fewsense.runtime.core.checks.frozen_check import FrozenCheck
from fewsense.runtime.core.checks.jump_check import JumpCheck
from fewsense.runtime.core.checks.outlier_check import OutlierCheck
from fewsense.runtime.core.checks.parity_check import ParityCheck
from fewsense.runtime.core.checks.rejection_check import RejectionCheck
from fewsense.runtime.core.checks.scatter_check import ScatterCheck
from fewsense.runtime.core.checks.shadow_check import ShadowCheck
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.filter.roster import weights_of
from fewsense.runtime.core.finding import Finding
from fewsense.runtime.core.widths import Widths
from harness.trials import readings_of
from tests.runtime.played import rooms_model

MODEL = rooms_model()
PLAN = fewsense.select(MODEL, budget=3)
CHOSEN, OTHER = int(PLAN.indices[0]), next(at for at in range(MODEL.m) if at not in PLAN.indices)
CHECKS = {
    BiasCheck: BiasCheck,
    ParityCheck: ParityCheck,
    ScatterCheck: ScatterCheck,
    JumpCheck: JumpCheck,
    OutlierCheck: OutlierCheck,
    FrozenCheck: lambda: FrozenCheck(MODEL),
    RejectionCheck: lambda: RejectionCheck(15),
    FilterCheck: lambda: FilterCheck("They", optimal=True),
    ShadowCheck: lambda: ShadowCheck(MODEL, Settings()),
    level_checks.InnovationLevel: lambda: level_checks.InnovationLevel("They stray"),
    level_checks.ResidualLevel: lambda: level_checks.ResidualLevel("They disagree"),
    level_checks.TurnLevel: lambda: level_checks.TurnLevel("They miss"),
    level_checks.VirtualLevel: lambda: level_checks.VirtualLevel("They miss"),
    level_checks.GapLevel: lambda: level_checks.GapLevel("It is off", 2, optimal=True),
}
SITES = ["biased", "jumped", "erratic", "frozen", "rough", "wild"]
each_check = pytest.mark.parametrize("make", CHECKS.values(), ids=[kind.__name__ for kind in CHECKS])


@cache
def blocks(site):
    """The main filter's blocks, and the shadow's."""
    readings, rng = readings_of((MODEL, 200)), np.random.default_rng(1)
    late = readings[50:]
    if site == "biased":
        late[:, OTHER] += 1.0
    elif site == "jumped":
        late[:, CHOSEN] += 1.15
    elif site == "erratic":
        late[:, OTHER] += 0.3 * rng.normal(size=150)
    elif site == "frozen":
        late[:, OTHER] = late[0, OTHER]
    elif site == "rough":
        late += rng.normal(size=late.shape)
    elif site == "wild":
        late[:] = rng.choice([np.nan, np.nan, 0.0, 21.0, 1e14, -1e14, 1e-300], late.shape)
    gate = 0 if site == "rough" else None
    main, shadow = Engine(MODEL, weights_of(PLAN), Settings(gate=gate)), Engine(MODEL, None, Settings())
    main.follow(MODEL, Widths(np.ones(MODEL.m)) if site == "jumped" else main.widths)
    mains, shadows = (
        [main.row(row[main.members], {}) for row in readings],
        [shadow.row(r, {}) for r in readings],
    )
    spans = [slice(at, at + BLOCK_STEPS) for at in range(0, 200, BLOCK_STEPS)]
    return [(mains[span], None) for span in spans], [(shadows[span], mains[span]) for span in spans]


def examine(check, stream):
    with np.errstate(all="ignore"):
        return [check.examine(Block(*steps)) for steps in stream]


def streams(check, site):
    """Only the shadow has a gap."""
    return blocks(site)[isinstance(check, ShadowCheck | level_checks.GapLevel) :]


def contents(stream):
    steps = [step for pair in stream for each in pair for step in each or ()]
    return pickle.dumps([(s.message(), s.readings, s.surprise, s.fused, s.faulty, s.disputed) for s in steps])


def test_every_check_is_held_to_the_contract():
    modules = [f"{checks.__name__}.{found.name}" for found in pkgutil.iter_modules(checks.__path__)]
    classes = [kind for name in modules for kind in vars(importlib.import_module(name)).values()]
    found = {kind for kind in classes if inspect.isclass(kind) and hasattr(kind, "examine")}
    assert {kind for kind in found if kind.__name__ not in ("Check", "Level")} == set(CHECKS)


@each_check
def test_it_finds_nothing_firm_on_a_sound_site(make):
    for stream in streams(make(), "sound"):
        assert not [finding for found in examine(make(), stream) for finding in found if finding.firm]


@each_check
def test_it_reports_some_trouble_changes_nothing_and_forgets_on_reset(make):
    reported = []
    for site in SITES:
        for stream, sound in zip(streams(make(), site), streams(make(), "sound"), strict=True):
            check, before = make(), contents(stream)
            reported += [finding for found in examine(check, stream) for finding in found]
            assert contents(stream) == before
            check.reset()
            assert examine(check, sound[:10]) == examine(make(), sound[:10])
    assert reported and all(isinstance(finding, Finding) for finding in reported)
    assert all(finding.sensor in range(MODEL.m) or finding.evidence for finding in reported)
