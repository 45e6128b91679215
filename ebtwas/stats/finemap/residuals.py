"""What the effects fitted so far leave unexplained, of donors' expression or of summary statistics.

Both give each SNP a score vector over the gene's active tissues, which is N(M b, M) for standardised effects b and one
information matrix M.
"""

from collections.abc import Callable

import numpy as np

from ebtwas.arrays import Array
from ebtwas.errors import CannotFit
from ebtwas.stats.finemap.noise import Noise, gene_loadings
from ebtwas.stats.finemap.pool import Pool
from ebtwas.stats.finemap.prior import Prior
from ebtwas.stats.finemap.span import Span
from ebtwas.stats.marginals import Marginals
from ebtwas.stats.training import Training

# Expression is clipped at this many SDs, so that one extreme donor cannot pass for an eQTL.
OUTLIER_SDS = 4.0
LEAST_GENE_WEIGHT = 0.25  # of a gene's own noise correlation against all genes', below which it is not worth the time
SLIGHT_CHANGE = 0.01  # in a noise SD. That is less than its standard error in any sample below 5,000 donors.
LEAST_NOISE = 0.02  # of expression's variance. It keeps the information finite when the fit is nearly perfect.
LEAST_LEFT = 0.5  # of a SNP's variance after a tissue's covariates, for that tissue's noise to inform the others
RUNAWAY = 25  # times expression's variance. No fit that settles leaves residuals so large.


def _per_sd(squares: Array, sizes: Array) -> Array:
    result = np.divide(sizes.astype(np.float32), squares, out=np.zeros(squares.shape, np.float32), where=squares > 0)
    return np.sqrt(result, out=result)


class DonorResiduals:
    """Of expression at unit variance. M is the sum of the donors' precision matrices."""

    def __init__(self, data: Training, tissues: Array, prior: Prior) -> None:
        self._design = data.design
        self._tissues = tissues
        self._dof = data.design.dof[tissues]
        self._train = data.design.train[tissues]
        self._sizes = sizes = data.sizes[tissues]
        self.per_sd = _per_sd(data.squares[tissues], sizes[:, None])
        self.y_sd = np.sqrt(data.y_squares[tissues] / self._dof)[:, None]
        self.feature_sd = np.sqrt(self._dof / sizes)[:, None]  # what the covariates leave of an SD of 1
        clipped = np.clip(data.y[tissues] / self.y_sd, -OUTLIER_SDS, OUTLIER_SDS)
        self.values = self._design.project(clipped.astype(np.float32), tissues)
        self._prior = prior
        self._has_gene_noise = len(tissues) > 1 and prior.noise_spread * sizes.mean() > LEAST_GENE_WEIGHT
        self._is_linked = np.ones((len(tissues), 1), bool)  # whether a tissue's noise counts as correlated
        if not self._has_gene_noise:
            self._noise = Noise(prior.noise_loadings, self._train)
        self._noise_sd: Array = np.zeros((len(tissues), 1))
        self.noise_gain = 0.0  # in log likelihood, from all updates of the noise's SDs
        self.update_noise()

    def update_noise(self) -> None:
        """A new `information` costs new eigendecompositions, so a slight change is not taken."""
        variance = np.maximum(np.vecdot(self.values, self.values) / self._dof, LEAST_NOISE)
        sd = np.sqrt(variance).astype(np.float32)[:, None]
        if self._has_gene_noise:
            spread = float(self._prior.noise_spread)
            loadings = gene_loadings(self._prior.noise_loadings, spread, self.values, self._train)
            self._noise = Noise(loadings * self._is_linked, self._train)
        if self._has_gene_noise or np.abs(self._noise_sd / sd - 1).max() > SLIGHT_CHANGE:
            if self._noise_sd.any():
                ratio = np.square(sd / self._noise_sd)[:, 0]
                self.noise_gain += float(self._dof @ (ratio - 1 - np.log(ratio))) / 2
            self._noise_sd = sd
            self.information = self._noise.information / (sd * sd.T)

    def unlink(self, pool: Pool, column: int) -> bool:
        """Take the noise as independent in tissues whose covariates explain most of this SNP; say if any is new.

        Such a tissue's residuals say nothing of the noise along the SNP. Yet the others' would enter its score, and be
        magnified by `per_sd` into an effect.
        """
        if self._design.uniform or len(self._tissues) == 1:
            return False
        dosages, train = np.asarray(pool.x[:, column], float), self._train.astype(float)
        before = train @ dosages**2 / self._sizes - (train @ dosages / self._sizes) ** 2
        per_sd = pool.per_sd[:, column]
        after = 1 / np.where(per_sd > 0, per_sd, np.inf) ** 2
        is_explained = after < LEAST_LEFT * before - 1e-9  # Rounding leaves a constant SNP some variance.
        if not self._is_linked[is_explained].any():
            return False
        self._is_linked[is_explained] = False
        if self._has_gene_noise:
            self.update_noise()
        else:
            self._noise = Noise(self._prior.noise_loadings * self._is_linked, self._train)
            self.information = self._noise.information / (self._noise_sd * self._noise_sd.T)
        return True

    def allow_for(self, effects: Callable[[], Array]) -> None:
        """Donors' own genotypes have no LD error to allow for."""

    def scores(self, pool: Pool) -> Array:
        products = self._weighted() @ pool.x
        products *= pool.per_sd
        return products

    def products(self, predictors: Array) -> Array:
        """The scores of any predictors x donors, as tissues x predictors, with no scaling."""
        return self._weighted() @ predictors.T

    def span_scores(self, span: Span) -> Array:
        return self.products(span.values) / self.feature_sd

    def subtract(self, genetic: Array) -> Array:
        """Return what to add to `values` to undo it."""
        fitted = self._design.project(genetic, self._tissues)
        self.values -= fitted
        if not (np.vecdot(self.values, self.values) < RUNAWAY * self._sizes).all():
            raise CannotFit("the fit does not settle; look for tissues that repeat each other")
        return fitted

    def _weighted(self) -> Array:
        return self._noise.weigh(self.values, self._noise_sd[:, 0])


class SummaryResiduals:
    """M is D C^-1 D. `values` is minus the fitted expression of the panel's donors, whose LD carries it to each SNP."""

    def __init__(self, data: Marginals, tissues: Array) -> None:
        self.per_sd = _per_sd(data.squares[tissues], np.array(len(data.x)))
        self.y_sd = data.scale[tissues, None]
        self.feature_sd = np.ones((len(tissues), 1))
        self.values = np.zeros((len(tissues), len(data.x)), np.float32)
        self._r = data.correlations[tissues]
        self._ld_error = data.ld_error
        root = np.sqrt(data.sizes[tissues])
        self._covariance = data.null_correlation[np.ix_(tissues, tissues)] / np.outer(root, root)
        self.information = np.linalg.inv(self._covariance)

    def update_noise(self) -> None:
        """The z-scores' variance is known."""

    def unlink(self, pool: Pool, column: int) -> bool:
        """The covariates are not known."""
        return False

    def allow_for(self, effects: Callable[[], Array]) -> None:
        """What LD error leaves of the other effects is noise in their pattern. `effects` gives their covariance."""
        self.information = np.linalg.inv(self._covariance + self._ld_error * effects())

    def scores(self, pool: Pool) -> Array:
        """A panel's SNPs each have a column of their own."""
        fitted = self.values @ pool.x * (pool.per_sd / len(pool.x)) if self.values.any() else 0
        return self.information.astype(np.float32) @ (self._r.take(pool.snps, axis=1) + fitted)

    def span_scores(self, span: Span) -> Array:
        fitted = self.values @ span.values.T / self.values.shape[1]
        assert span.from_snps is not None
        return self.information @ (self._r @ span.from_snps.T + fitted)

    def subtract(self, genetic: Array) -> Array:
        self.values -= genetic
        return genetic
