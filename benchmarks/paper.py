"""The experiments of Bopardikar's "Sensor Selection via Randomized Sampling", with fewsense's methods beside.

`python -m benchmarks.paper docs/images` also draws the plots into that folder.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table
from fewsense import select
from fewsense.estimators.riccati import steady_covariances
from fewsense.reports import pages
from fewsense.selection.analysis.gramian import Gramian, spectral_radius
from fewsense.selection.methods import sorted_baseline
from fewsense.selection.methods.sampling import Sampler
from fewsense.selection.plans.least_squares import weighted_error
from harness.selection_systems import paper_system

HORIZON, TRIALS, DELTA = 100, 100, 0.1
EPSILONS = (0.1, 0.3, 0.5, 0.7, 0.9)
DISTRIBUTION_FOR = {"min-eig": "spectral", "trace": "trace", "max-eig": "max-eig"}


class Experiments:
    """`found[name][ε]` collects one value per trial."""

    def __init__(self):
        self.model, self.random = paper_system(), np.random.default_rng(0)
        self.found = defaultdict(lambda: defaultdict(list))
        self.gramian = Gramian(self.model, HORIZON, whitened=False)
        self.everything = np.arange(self.model.m)
        self.full_prior = self.prior(self.everything)

    def prior(self, indices):
        return steady_covariances(self.model, indices, np.zeros(self.model.n))[0]

    def kalman_error(self, indices):
        return np.linalg.norm(self.prior(indices) - self.full_prior, 2) / np.linalg.norm(self.full_prior, 2)

    def note(self, epsilon, values):
        for name, value in values.items():
            self.found[name][epsilon].append(value)

    def metric(self, metric):
        """Both variants at the theorem's count, and at the count that `sorted` needs."""
        # As in the paper, A is normalised for the two metrics that its growth would swamp.
        A = self.model.A / (1 if metric == "min-eig" else spectral_radius(self.model.A))
        model = self.model.replace(A=A)
        gramian = Gramian(model, HORIZON, whitened=False)
        sampler, order = Sampler(gramian, DISTRIBUTION_FOR[metric]), sorted_baseline.ranking(gramian, metric)
        own = (gramian.shares if metric == "min-eig" else gramian.raw_shares).matrices(self.everything)

        def measured(indices, weights):
            G, Z = np.tensordot(weights**2, own[indices], axes=1), gramian.inverse_root
            if metric == "min-eig":
                return 1 / np.linalg.eigvalsh(Z @ np.linalg.solve(G, Z.T))[-1]
            return G.trace() if metric == "trace" else np.linalg.eigvalsh(G)[-1]

        whole = measured(self.everything, np.ones(model.m))

        def share(indices, weights=None):
            return measured(indices, np.ones(len(indices)) if weights is None else weights) / whole

        for epsilon in EPSILONS:
            count = sorted_baseline.enough(gramian, metric, order, epsilon)
            plan = select(model, epsilon=epsilon, horizon=HORIZON)
            fixed = {
                "sorted": share(order[:count]),
                "count": count,
                "certified": share(plan.indices, plan.weights),
            }
            self.note(epsilon, {(metric, name): value for name, value in fixed.items()})
            if metric == "min-eig":
                self.beside(epsilon, plan)
            for label, samples in (("theorem", sampler.theorem_samples(epsilon, DELTA)), ("matched", count)):
                for draw in (sampler.draw(samples, self.random) for _ in range(TRIALS)):
                    shares = {"weighted": share(draw.indices, draw.weights), "once": share(draw.indices)}
                    self.note(epsilon, {(metric, label, name): value for name, value in shares.items()})

    def beside(self, epsilon, certified):
        """fewsense's two methods, `min-error` with as many sensors as `certified` needs."""
        best = select(self.model, budget=len(certified.sensors), horizon=HORIZON)
        self.note(epsilon, {"certified sensors": len(certified.sensors)})
        for name, plan in (("certified", certified), ("min-error", best)):
            self.note(
                epsilon,
                {(name, "kalman"): self.kalman_error(plan.indices), (name, "rms"): plan.predicted.ratio},
            )

    def estimation(self):
        sampler = Sampler(self.gramian, "spectral")
        for epsilon in EPSILONS:
            samples = sampler.theorem_samples(epsilon, DELTA)
            self.note(epsilon, {"samples": samples, "formula": sampler.expected_distinct(samples)})
            for draw in (sampler.draw(samples, self.random) for _ in range(TRIALS)):
                realised = self.gramian.epsilon(draw.indices, draw.weights)
                error = weighted_error(self.gramian, draw.weights**2, draw.indices, draw.weights)
                # The paper states its bound with the ε asked for, and fewsense with the realised one.
                stated = error.bound * ((1 - realised) / (1 - epsilon)) ** 2
                covariances = {"exact": error.covariance, "bound": stated, "tight": error.tight_bound}
                self.note(epsilon, {name: np.linalg.norm(P, 2) for name, P in covariances.items()})
                self.note(epsilon, {"distinct": len(draw.indices), "realised": realised})
                self.note(epsilon, {"kalman": self.kalman_error(draw.indices)})

    def failures(self):
        sampler = Sampler(self.gramian, "spectral")
        for delta in (0.01, 0.1, 0.5, 1.0):
            samples = sampler.theorem_samples(0.5, delta)
            draws = (sampler.draw(samples, self.random) for _ in range(TRIALS))
            realised = np.array([self.gramian.epsilon(draw.indices, draw.weights) for draw in draws])
            yield delta, samples, f"{(realised > 0.5).sum()} of {TRIALS}", f"{realised.max():.3f}"

    def table(self, title, rows):
        means = (
            [label, *(pages.number(np.mean(self.found[key][e])) for e in EPSILONS)] for label, key in rows
        )
        print_table(title, ["ε", *EPSILONS], means)

    def plot(self, axes, curves, **labels):
        for label, key in curves:
            trials = np.array([self.found[key][epsilon] for epsilon in EPSILONS], dtype=float)
            axes.errorbar(
                EPSILONS, trials.mean(axis=1), trials.std(axis=1), marker=".", capsize=2, label=label
            )
        axes.set(xlabel="ε", xticks=EPSILONS, **labels)
        if labels.get("yscale") == "log":
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")


def variants(metric, label):
    other = "certified" if label == "theorem" else "sorted"
    return [
        ("weighted", (metric, label, "weighted")),
        ("each once", (metric, label, "once")),
        (other, (metric, other)),
    ]


SENSORS = [
    ("distinct, drawn", "distinct"),
    ("distinct, by formula", "formula"),
    ("certified", "certified sensors"),
]
LEAST_SQUARES = [("exact", "exact"), ("the paper's bound", "bound"), ("tighter bound", "tight")]
KALMAN = [
    ("spectral", "kalman"),
    ("certified", ("certified", "kalman")),
    ("min-error", ("min-error", "kalman")),
]


def draw_plots(experiments, folder):
    for name, label in (("metrics", "theorem"), ("sorted", "matched")):
        with pages.figure(9, 3) as figure:
            for axes, metric in zip(figure.subplots(1, 3, sharey=True), DISTRIBUTION_FOR, strict=True):
                experiments.plot(axes, variants(metric, label), title=metric)
                axes.plot(EPSILONS, 1 - np.array(EPSILONS), "--", color=pages.GREY, label="1 − ε")
            figure.axes[0].set_ylabel("share of the metric of W")
            figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
            figure.savefig(folder / f"paper-{name}.png", dpi=90)
    with pages.figure(9, 3.6) as figure:
        panels = {
            "sensors": SENSORS,
            "least squares, ‖Σ‖": LEAST_SQUARES,
            "Kalman, drawn sets": KALMAN[:1],
            "Kalman, small sets": KALMAN[1:],
        }
        for axes, (title, curves) in zip(figure.subplots(1, 4), panels.items(), strict=True):
            experiments.plot(axes, curves, title=title, yscale="log" if curves is LEAST_SQUARES else "linear")
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22))
        figure.savefig(folder / "paper-estimation.png", dpi=90)


def main(folder=None):
    experiments = Experiments()
    for metric in DISTRIBUTION_FOR:
        experiments.metric(metric)
    experiments.estimation()
    for label, title in (
        ("theorem", "at the theorem's count"),
        ("matched", "at the count that sorted needs"),
    ):
        rows = [
            (f"{metric}, {name}", key) for metric in DISTRIBUTION_FOR for name, key in variants(metric, label)
        ]
        experiments.table(f"Share of the metric {title}", rows)
    experiments.table(
        "Sensors that sorted needs", [(metric, (metric, "count")) for metric in DISTRIBUTION_FOR]
    )
    experiments.table("Sensors", [("draws", "samples"), *SENSORS, ("realised ε of the draws", "realised")])
    experiments.table("Least squares, largest eigenvalue of the covariance", LEAST_SQUARES)
    experiments.table("Kalman covariance, relative error", KALMAN)
    experiments.table(
        "RMS error over that with all", [(name, (name, "rms")) for name in ("certified", "min-error")]
    )
    print_table("Failures at ε = 0.5", ["δ", "Draws", "Failed", "Worst realised ε"], experiments.failures())
    if folder is not None:
        draw_plots(experiments, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:2])
