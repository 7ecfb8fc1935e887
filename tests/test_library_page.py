import re

import matplotlib.pyplot as plt
import numpy as np

from harness.support import ROOT


def test_the_pages_code_runs_and_shows_what_it_says():
    page, made = (ROOT / "docs/library.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), made)
    plt.close(made["figure"])
    live, best, truth = made["live"], made["best"], made["truth"]
    assert (np.abs(best.x - truth) < 4 * best.std).all() and best.std[159, 0] < live.std[159, 0] / 5
    assert made["filled"].notna().all(axis=None)
    np.testing.assert_allclose(made["tuned"].variances, [25, 100, 0.04], rtol=0.3)
    assert np.sqrt(np.mean((made["rebuilt"] - made["test"]) ** 2)) < 0.2
