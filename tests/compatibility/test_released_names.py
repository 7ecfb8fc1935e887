"""Every name, argument, flag and configuration key of a release is still there."""

import json
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose

from harness.support import ROOT
from tests.compatibility import surface

RELEASES = {
    path.stem.removeprefix("surface-"): json.loads(path.read_text())
    for path in sorted(ROOT.glob("tests/samples/surface-*.json"))
}
# Parts of mechanisms that are gone. No package exported them, and the manual never named them.
REMOVED = json.loads((ROOT / "tests/samples/removed-internals.json").read_text())


def accepts(now, released):
    """Whether every call that fitted the released arguments fits the present ones."""

    def positional(arguments):
        return [a.rstrip("=") for a in arguments if a[0] not in "*."]

    optional = {a.strip("*=") for a in now if a.endswith("=")}
    names, old_names = ({a.strip("*=.") for a in arguments} for arguments in (now, released))
    return (
        positional(now)[: len(positional(released))] == positional(released)
        and all(a.strip("*=") in optional for a in released if a.endswith("="))
        and all(a.strip("*=") in names for a in released if a[0] == "*" and a[1] != "*")
        and any(a.startswith("**") for a in now) >= any(a.startswith("**") for a in released)
        and all(a.endswith("=") or a.startswith(("**", "...")) or a.strip("*") in old_names for a in now)
    )


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        (["a", "b=", "*c=", "*d="], True),
        (["a", "b=", "c=", "**more"], True),
        (["b=", "a", "*c="], False),
        (["a", "b", "*c="], False),
        (["a", "b="], False),
        (["a", "b=", "*c=", "*d"], False),
    ],
)
def test_a_broken_signature_is_noticed(now, fits):
    assert accepts(now, ["a", "b=", "*c="]) == fits


@pytest.mark.parametrize(("release", "path"), [(r, path) for r in RELEASES for path in RELEASES[r]["calls"]])
def test_functions_and_classes_take_the_same_arguments(release, path):
    now = surface.calls(path)
    for member, released in RELEASES[release]["calls"][path].items():
        assert member in now
        assert released is None or accepts(now[member], released), member


@pytest.mark.parametrize("part", ["flags", "settings"])
@pytest.mark.parametrize("release", RELEASES)
def test_no_flag_or_key_is_lost(release, part):
    now, released = getattr(surface, part)(), RELEASES[release][part]
    assert not {name: lost for name, old in released.items() if (lost := set(old) - set(now[name]))}


@pytest.mark.parametrize("release", RELEASES)
def test_old_import_paths_lead_to_the_same_names(release):
    lost = {
        f"{module}.{name}"
        for module, names in RELEASES[release]["modules"].items()
        for name in names
        if name not in REMOVED.get(module, ()) and not hasattr(import_module(module), name)
    }
    assert not lost
    promised = {path.rpartition(".")[2] for path in RELEASES[release]["calls"]}
    assert promised.isdisjoint(name for names in REMOVED.values() for name in names)


def test_an_old_path_gives_the_very_same_object():
    import fewsense.models.logs.reader
    from fewsense.monitoring.runtime import Runtime

    assert Runtime is fewsense.Runtime is fewsense.runtime.Runtime
    assert fewsense.models.logs.reader.read_log is fewsense.read_log


def test_retired_helpers_still_do_their_job():
    from fewsense.models.learning.validation import kalman_update
    from fewsense.selection.plan_file import read_plan

    from fewsense import load_plan

    sample = ROOT / "tests/samples/plan-v1.json"
    assert read_plan(sample, False).names == load_plan(sample).names
    P, C, R = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[1.0, 3.0]]), np.array([[0.25]])
    gain, after = kalman_update(P, C, R)
    assert_allclose(after, np.linalg.inv(np.linalg.inv(P) + C.T @ C / 0.25))
    assert_allclose(gain, C @ after / 0.25)
