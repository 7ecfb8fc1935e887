import re
import subprocess
import sys

import pytest

import fewsense
from harness.support import ROOT, random_model


@pytest.mark.parametrize("name", fewsense.__all__)
def test_every_public_name_loads(name):
    assert getattr(fewsense, name).__name__ == name


def test_run_imports_nothing_heavy():
    code = "import sys, fewsense.cli.run, fewsense.runtime.embedding; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    heavy = "pandas pyarrow matplotlib h5py amqtt filterpy aiohttp jinja2 scipy.stats scipy.linalg"
    assert not set(heavy.split()) & set(loaded.split())


def test_finding_a_spare_loads_neither_random_numbers_nor_masked_arrays(tmp_path):
    fewsense.select(random_model(3, 12), budget=3).save(path := tmp_path / "plan.json")
    code = (
        "import sys, numpy; before = set(sys.modules); import fewsense;"
        "from fewsense.selection.spares import choose_spares; plan = fewsense.load_plan(sys.argv[1]);"
        "assert choose_spares(plan, plan.indices[:1].tolist()); print(*sys.modules.keys() - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert not {"numpy.random", "numpy.ma"} & set(loaded)


def test_scipy_linalg_still_works_after_a_filter_has_run():
    code = (
        "import fewsense; kalman = fewsense.KalmanFilter(fewsense.Model(A=1, C=1, Q=1, R=1, P0=1));"
        "kalman.step(2); import scipy.linalg;"
        "print(scipy.linalg.solve([[2]], [3])[0], round(kalman.step(4).x[0], 9))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["1.5", "2.8"]


def test_the_commands_load_before_numpy_so_that_they_can_hold_its_threads():
    code = "import sys; from fewsense.cli import app; sys.exit('numpy' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", code]) == 0


def test_a_command_loads_no_other_and_a_mistyped_one_is_still_guessed():
    code = (
        "import atexit, sys, fewsense.cli; atexit.register(lambda: print(*sys.modules)); fewsense.cli.main()"
    )
    asked, mistyped = (
        subprocess.run([sys.executable, "-c", code, name, "--help"], capture_output=True, text=True)
        for name in ("select", "selct")
    )
    assert "--budget" in asked.stdout and "fewsense.cli.run" not in asked.stdout.split()
    assert mistyped.returncode == 2 and "'select'" in mistyped.stderr


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_links_in_the_docs_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings], anchor
