"""The four simulation designs of J. Chauvet's thesis defence (Montpellier, 2019).

python benchmarks/scglr_simulations.py [design ...] [--samples N]

The true coefficients were not published, so those here are stand-ins: compare the trends with the
published errors, not the digits. An error is ‖estimate − truth‖² / ‖truth‖² for the coefficients
of X. The exit status is 1 if design 1 misses its acceptance.
"""

import argparse
import itertools
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import torch
from common import hardware, print_table
from torch import Tensor

from torch_ddspls import SCGLR, PanelGLMM

CORRELATIONS = (0.1, 0.3, 0.5, 0.7, 0.9)
#: For each correlation, the published number of components and trade-off of design 1. The slides
#: have 25 components at 0.1, and the paper 15.
TUNING = ((15, 0.5), (5, 0.58), (3, 0.7), (3, 0.73), (2, 0.8))
PUBLISHED_LMM = ("0.12", "0.33", "0.61", "1.32", "4.62")
PUBLISHED_GAUSSIAN = ("0.12", "0.10", "0.07", "0.06", "0.05")
PUBLISHED_GLMM = ("316 / 0.54", "399 / 0.64", "577 / 0.87", "886 / 1.28", "2840 / 3.72")
PUBLISHED_COUNTS = ("14.71 / 0.46", "7.21 / 0.21", "2.01 / 0.09", "1.50 / 0.07", "1.31 / 0.05")
GROUPS = torch.arange(100) // 10
TRIALS = 30
#: Words by which the common warnings are known. Any other is counted under its whole text.
WARNINGS = ("is separated", "did not converge")

Model = SCGLR | PanelGLMM
Sample = tuple[Tensor, Tensor, dict[str, object]]


def bundles(n: int, sizes: Sequence[int], correlation: float) -> Tensor:
    """Independent bundles of N(0, 1) columns, with `correlation` inside each."""
    shared = torch.randn(n, len(sizes)).repeat_interleave(torch.tensor(sizes), 1)
    return math.sqrt(correlation) * shared + math.sqrt(1 - correlation) * torch.randn(shared.shape)


def respond(eta: Tensor, family: str) -> Tensor:
    if family == "gaussian":
        return eta + torch.randn_like(eta)
    if family == "poisson":
        return torch.poisson(eta.exp())
    return torch.binomial(
        torch.full_like(eta, TRIALS if family == "binomial" else 1), eta.sigmoid()
    )


def grouped(
    beta: Tensor, families: Sequence[str], sizes: Sequence[int], correlation: float
) -> Callable[[], Sample]:
    """Ten groups of ten rows, with group effects of variance 1."""

    def draw() -> Sample:
        X = bundles(len(GROUPS), sizes, correlation)
        eta = X @ beta.T + torch.randn(10, len(beta))[GROUPS]
        Y = torch.stack([respond(*pair) for pair in zip(eta.T, families, strict=True)], 1)
        return X, Y, {"groups": GROUPS, "trials": TRIALS if "binomial" in families else None}

    return draw


class Study:
    """Runs models on the same seeded samples, and counts the fits that warn."""

    def __init__(self, samples: int) -> None:
        self.samples, self.fits = samples, 0
        self.warned: Counter[str] = Counter()
        self.latest: Counter[str] = Counter()  # of the last model alone

    def fit_each(self, model: Model, draw: Callable[[], Sample], *names: str) -> list[Tensor]:
        """The attributes `names` of each sample's fit, stacked."""
        records, self.latest = [], Counter()
        for seed in range(self.samples):
            torch.manual_seed(seed)
            X, Y, data = draw()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model.fit(X, Y, **data)
            texts = (str(warning.message) for warning in caught)
            self.latest.update({next((w for w in WARNINGS if w in text), text) for text in texts})
            records.append([torch.as_tensor(getattr(model, name)) for name in names])
        self.fits, self.warned = self.fits + self.samples, self.warned + self.latest
        return [torch.stack(values).double() for values in zip(*records, strict=True)]

    def counts(self) -> str:
        """How many fits of the last model gave each of `WARNINGS`."""
        return ", ".join(str(self.latest[words]) for words in WARNINGS)

    def errors(self, model: Model, draw: Callable[[], Sample], beta: Tensor) -> Tensor:
        """(samples, q)."""
        return relative_error(self.fit_each(model, draw, "coef_")[0], beta)

    def plain(self, families: Sequence[str], draw: Callable[[], Sample], beta: Tensor) -> Tensor:
        """The errors (samples, q) of the unregularized mixed model: all columns as covariates."""

        def as_covariates() -> Sample:
            X, Y, data = draw()
            return X, Y, data | {"covariates": X}

        model = SCGLR(0, families, tol=1e-4, progress=False)
        return relative_error(self.fit_each(model, as_covariates, "covariate_coef_")[0], beta)


def relative_error(coef: Tensor, beta: Tensor) -> Tensor:
    return (coef - beta).square().sum(-1) / beta.square().sum(-1)


def mixed(count: int, families: Sequence[str], tradeoff: float) -> SCGLR:
    return SCGLR(count, families, tradeoff=tradeoff, locality=4, tol=1e-4, progress=False)


def two_responses() -> Tensor:
    beta = torch.zeros(2, 30)
    beta[0, 15:25] = torch.tensor([0.3] * 3 + [0.4] * 4 + [0.5] * 3)
    beta[1, 25:] = torch.tensor([0.3, 0.3, 0.4, 0.5, 0.5])
    return beta


def cells(values: Tensor) -> str:
    return " / ".join(f"{v:.2f}" if v < 100 else f"{v:.0f}" for v in values.reshape(-1).tolist())


def design_1(study: Study) -> bool:
    """Two Gaussian responses; the mean of the larger of their two errors."""
    beta, families, rows, plain, three = two_responses(), ["gaussian"] * 2, [], [], []
    for index, (r, (count, tradeoff)) in enumerate(zip(CORRELATIONS, TUNING, strict=True)):
        draw = grouped(beta, families, (15, 10, 5), r)
        found = {
            h: study.errors(mixed(h, families, tradeoff), draw, beta).amax(1).mean()
            for h in {count, 3}
        }
        plain.append(study.plain(families, draw, beta).amax(1).mean())
        three.append(found[3])
        lmm = cells(plain[-1]), PUBLISHED_LMM[index]
        ours = cells(found[count]), PUBLISHED_GAUSSIAN[index], cells(found[3])
        rows.append([r, *lmm, f"{count}, {tradeoff}", *ours])
    print_table(["r", "LMM", "published", "H, s", "SCGLR", "published", "SCGLR, H = 3"], rows)
    strong = list(zip(three, plain, strict=True))[CORRELATIONS.index(0.5) :]
    checks = {
        "With H = 3 and r ≥ 0.5, the error is at most 0.15": all(e <= 0.15 for e, _ in strong),
        "It is under a fifth of the LMM's there": all(e < lmm / 5 for e, lmm in strong),
        "It falls with r": all(a > b for a, b in itertools.pairwise(three)),
        "The LMM's rises with r": all(a < b for a, b in itertools.pairwise(plain)),
    }
    for claim, holds in checks.items():
        print(f"{claim}: {'met' if holds else 'MISSED'}")
    print()
    return all(checks.values())


def design_2(study: Study) -> None:
    """Bernoulli / Poisson responses; mean errors. H and s are those of design 1, with H ≥ 3.

    "warned" counts the fits that were separated, and those that did not converge.
    """
    beta, families, rows = two_responses(), ["bernoulli", "poisson"], []
    for index, (r, (count, tradeoff)) in enumerate(zip(CORRELATIONS, TUNING, strict=True)):
        draw, count = grouped(beta, families, (15, 10, 5), r), max(count, 3)
        plain = cells(study.plain(families, draw, beta).mean(0)), PUBLISHED_GLMM[index]
        row = [r, *plain, study.counts(), f"{count}, {tradeoff}"]
        errors = study.errors(mixed(count, families, tradeoff), draw, beta)
        spread = cells(errors.median(0).values), cells(errors.amax(0))
        rows.append([*row, cells(errors.mean(0)), PUBLISHED_COUNTS[index], *spread, study.counts()])
    ours = ["H, s", "SCGLR", "published", "median", "largest", "warned"]
    print_table(["r", "GLMM", "published", "warned", *ours], rows)


def design_3(study: Study) -> None:
    """Four families on 100 rows and 150 columns; H = 4, s = 0.5. Published as plots only."""
    families, beta = ["gaussian", "bernoulli", "binomial", "poisson"], torch.zeros(4, 150)
    beta[0, 60:105], beta[1, 105:135], beta[2, 135:] = 2 / 45, 2 / 30, 1 / 15
    beta[3, 105:135], beta[3, 135:] = 0.5 / 30, 0.5 / 15
    rows = []
    for r in CORRELATIONS[1:]:
        draw = grouped(beta, families, (60, 45, 30, 15), r)
        rows.append([r, *map(cells, study.errors(mixed(4, families, 0.5), draw, beta).mean(0))])
    print_table(["r", *families], rows)


def design_4(study: Study) -> None:
    """A Poisson panel, 20 individuals by 25 dates, r = 0.7; means. Published as plots only."""
    beta, (group, innovation, rho) = torch.zeros(20), (0.25, 0.15, 0.6)
    beta[10:15] = 0.1
    groups, dates = torch.arange(500) // 25, torch.arange(500) % 25

    def draw() -> Sample:
        X, time = bundles(500, (10, 5, 5), 0.7), math.sqrt(innovation) * torch.randn(25)
        time[0] /= math.sqrt(1 - rho**2)
        for step in range(1, 25):
            time[step] += rho * time[step - 1]
        eta = 1.5 + X @ beta + math.sqrt(group) * torch.randn(20)[groups] + time[dates]
        return X, respond(eta, "poisson"), {"groups": groups, "dates": dates}

    rows = [["truth", "-", group, innovation, rho, "-"]]
    names = "group_variance_", "time_variance_", "rho_", "n_iter_"
    for label, options in (
        ("no penalty", {"penalty": 0}),
        ("ridge, GCV", {}),
        ("1 component, s = 0.95", {"n_components": 1}),
        ("1 component, s = 0.99", {"n_components": 1, "tradeoff": 0.99}),
    ):
        model = PanelGLMM(family="poisson", progress=False, **options)
        coef, *means, iterations = study.fit_each(model, draw, "coef_", *names)
        means = [cells(values.mean()) for values in (relative_error(coef, beta), *means)]
        rows.append([label, *means, f"{iterations.mean():.0f}"])
    print_table(["fit", "error", "σ₁²", "σ₂²", "ρ", "iterations"], rows)


def main() -> None:
    designs = {"1": design_1, "2": design_2, "3": design_3, "4": design_4}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(designs), help="1, 2, 3 or 4")
    parser.add_argument("--samples", type=int, default=100)
    arguments = parser.parse_args()
    if set(arguments.designs) - set(designs) or arguments.samples < 1:
        parser.error("the designs are 1, 2, 3 and 4, and samples must be at least 1")
    torch.set_default_dtype(torch.float64)
    print(f"{hardware()}; {arguments.samples} samples")
    print("The true coefficients are stand-ins, since the published ones are not known.\n")
    accepted = True
    for key in arguments.designs:
        print(f"Design {key}. {designs[key].__doc__}\n")
        study = Study(arguments.samples)
        accepted &= designs[key](study) is not False
        counts = ", ".join(f'{count} "{words}"' for words, count in study.warned.items())
        print(f"Warnings in {study.fits} fits, which all count in the means: {counts or 'none'}.\n")
    sys.exit(not accepted)


if __name__ == "__main__":
    main()
