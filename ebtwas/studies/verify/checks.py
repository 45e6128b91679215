"""The kinds of check. Each allows a stated tolerance, and a sampling error that chance passes once in 2,000."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from ebtwas.arrays import Array

BY_CHANCE = 0.0005
STANDARD_ERRORS = 3.5  # That is the same, on two sides.
LEVELS = (0.05, 0.01, 1e-3, 1e-4, 1e-5)
LEVEL_SLACK = 1.25  # So many times its level may be reached.
BINS = (0.05, 0.2, 0.5, 0.8, 1.001)
CALIBRATION_SLACK = 0.1  # between the mean probability of a bin, and the share of it that is true
LEAST_GENES = 3  # to give a standard error


class Line(NamedTuple):
    """A value, and the range in which it must lie."""

    part: str
    n: int
    value: float
    least: float
    most: float


@dataclass(frozen=True)
class Level:
    """P-values where there is no effect. They may be too large, but not too small."""

    name: str
    p: Array

    def lines(self) -> list[Line]:
        n = len(self.p)
        return [
            Line(f"count below {level:g}", n, (self.p < level).sum(), 0, binom.isf(BY_CHANCE, n, LEVEL_SLACK * level))
            for level in LEVELS
        ]


@dataclass(frozen=True)
class Calibration:
    name: str
    probability: Array
    is_true: Array
    edges: tuple[float, ...] = BINS
    may_be_low: bool = False

    def bins(self) -> list[tuple[float, int, float, float]]:
        """Of each that is not empty: where it starts, its size, its mean probability and the share that is true."""
        members = (np.digitize(self.probability, self.edges) == at for at in range(1, len(self.edges)))
        return [
            (start, int(held.sum()), self.probability[held].mean(), self.is_true[held].mean())
            for start, held in zip(self.edges, members, strict=False)
            if held.any()
        ]

    def lines(self) -> list[Line]:
        lines = []
        for start, n, mean, share in self.bins():
            least = binom.ppf(BY_CHANCE, n, max(mean - CALIBRATION_SLACK, 0)) / n
            most = 1 if self.may_be_low else binom.isf(BY_CHANCE, n, min(mean + CALIBRATION_SLACK, 1)) / n
            lines.append(Line(f"share true from {start:g}, for {mean:.2f}", n, share, least, most))
        return lines


@dataclass(frozen=True)
class Ratio:
    """The ratio of two sums over genes, which are independent. A mean is one too."""

    name: str
    numerators: Array
    denominators: Array
    expected: float
    tolerance: float

    @property
    def value(self) -> float:
        return float(self.numerators.sum() / self.denominators.sum())

    @property
    def se(self) -> float:
        residuals = self.numerators - self.value * self.denominators
        return float(residuals.std(ddof=1) * np.sqrt(len(residuals)) / self.denominators.sum())

    def lines(self) -> list[Line]:
        if len(self.numerators) < LEAST_GENES:
            return [Line("", len(self.numerators), np.nan, np.nan, np.nan)]
        allowed = self.tolerance + STANDARD_ERRORS * self.se
        return [Line("", len(self.numerators), self.value, self.expected - allowed, self.expected + allowed)]


@dataclass(frozen=True)
class MeanAtMost:
    """Of a value for each gene."""

    name: str
    values: Array
    most: float

    def lines(self) -> list[Line]:
        mean = Ratio(self.name, self.values, np.ones(len(self.values)), self.most, 0)
        return [line._replace(least=0) for line in mean.lines()]


@dataclass(frozen=True)
class Failures:
    """How many of `n` went wrong, where a share of at most `allowed` may."""

    name: str
    count: int
    n: int
    allowed: float

    def lines(self) -> list[Line]:
        most = binom.isf(BY_CHANCE, self.n, self.allowed) if self.allowed else 0
        return [Line("count", self.n, self.count, 0, most)]


Check = Level | Calibration | Ratio | MeanAtMost | Failures
