"""`enet`: one elastic net per tissue as PredictDB trains it, solved by scikit-learn.

Expression is adjusted for the covariates, SNPs are standardised, the mixing is 0.5, and the penalty is the one
with the least error in an inner cross-validation.
"""

import warnings

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.folds import inner_folds
from ebtwas.stats.training import Estimate, Options, Training

MIXING = 0.5
PENALTIES = np.geomspace(1, 1e-4, 100)  # as shares of the penalty that leaves no SNP
PATIENCE = 8  # penalties without a gain before the path is left; its dense end is slow and overfits


class Path:
    """Warm-started fits at falling penalties. Only SNPs that violate the optimality conditions join a fit."""

    def __init__(self, x: Array, y: Array, centre: bool) -> None:
        self.x_mean = x.mean(axis=0) * centre
        self.y_mean = y.mean() * centre
        self.x, self.y = np.asfortranarray(x - self.x_mean), y - self.y_mean
        self.weights = np.zeros(x.shape[1], x.dtype)
        self.gradient = self.y @ self.x / len(y)

    def solve(self, penalty: float, tolerance: float) -> Array:
        from sklearn import config_context
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import enet_path

        working = (self.weights != 0) | (np.abs(self.gradient) > 0.9 * MIXING * penalty)
        while working.any():
            x = np.asfortranarray(self.x[:, working], dtype=np.float64)
            with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
                # SNPs in near-perfect LD trade weight slowly, with no effect on predictions.
                warnings.simplefilter("ignore", ConvergenceWarning)
                _, path, _ = enet_path(
                    x, self.y, l1_ratio=MIXING, alphas=[penalty], coef_init=self.weights[working].astype(np.float64),
                    precompute=False, copy_X=False, check_input=False, tol=tolerance, max_iter=5000,
                )  # fmt: skip
            self.weights[working] = path[:, 0]
            self.gradient = (self.y - x @ path[:, 0]).astype(self.x.dtype) @ self.x / len(self.y)
            violating = ~working & (np.abs(self.gradient) > MIXING * penalty)
            if not violating.any():
                break
            working |= violating
        return self.weights

    def predict(self, x: Array) -> Array:
        used = np.flatnonzero(self.weights)
        return (x[:, used] - self.x_mean[used]) @ self.weights[used] + self.y_mean


def fit_enet(data: Training, options: Options) -> Estimate:
    data.require_variation()
    weights = np.zeros((len(data.y), data.x.shape[1]))
    for tissue in np.flatnonzero(data.active):
        donors, snps = data.design.train[tissue], np.flatnonzero(data.squares[tissue] > 0)
        if len(snps) == 0:
            continue
        centre = bool(data.design.basis[tissue].any())
        x, y = data.x[donors][:, snps], data.y[tissue, donors]
        x = x - x.mean(axis=0) * centre
        x_sd, y_sd = np.sqrt((x**2).mean(axis=0)), np.sqrt((y**2).mean())
        weights[tissue, snps] = tuned_net(x / x_sd, y / y_sd, centre, options)[0] * y_sd / x_sd
    return Estimate(weights)


def tuned_net(x: Array, y: Array, centre: bool, options: Options) -> tuple[Array, float]:
    """The weights on standardised data, and the penalty that the inner folds chose."""
    whole = Path(x, y, centre)
    penalties = PENALTIES * np.abs(whole.gradient).max() / MIXING
    masks = inner_folds(np.ones((1, len(y)), bool), options.inner_folds or 10, options.seed)
    splits = [(Path(x[~held], y[~held], centre), x[held], y[held]) for held in masks]
    errors = []
    for penalty in penalties:
        for path, _, _ in splits:
            path.solve(penalty, 1e-4)
        errors.append(sum(((held_y - path.predict(held_x)) ** 2).sum() for path, held_x, held_y in splits))
        if len(errors) - 1 - np.argmin(errors) >= PATIENCE:
            break
    chosen = int(np.argmin(errors))
    for step in range(1, chosen + 1):
        whole.solve(penalties[step], 1e-8 if step == chosen else 1e-4)
    return whole.weights, float(penalties[chosen])
