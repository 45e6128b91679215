"""S-PrediXcan's test, from PredictDB's covariances alone. A SNP that the GWAS lacks is left out."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.models.covariances import Covariances, read_covariances
from ebtwas.models.harmonising import Harmonised
from ebtwas.models.interface import PERFORMANCE
from ebtwas.models.published import PublishedModels
from ebtwas.stats.association.eqtl_support import support_from_weights
from ebtwas.variants.indexing import runs

MOST_LACKING = 0.05  # of the weights. A model's own covariance file has nearly all.
NO_PANEL = (
    "LD is from the models' covariance files, so this is S-PrediXcan's test. A panel as --reference would add three "
    "things: it moves the weight of SNPs that the GWAS lacks, allows --gwas-h2 auto, and says which genes are causal."
)


class CovarianceTester:
    """It offers what `PanelTester` does."""

    def __init__(self, harmonised: Harmonised, files: Sequence[Path], min_coverage: float) -> None:
        assert isinstance(harmonised.models, PublishedModels)
        self._harmonised = harmonised
        self._models = models = harmonised.models
        self._min_coverage = min_coverage
        parts = [read_covariances(models, tissue, path) for tissue, path in enumerate(files)]
        self._covariances = Covariances(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("first", "second", "value"))
        )
        keys, self._pair = np.unique(
            models.gene.astype(np.int64) * len(models.tissues) + models.tissue, return_inverse=True
        )
        self._gene, self._tissue = np.divmod(keys, len(models.tissues))
        is_variance = self._covariances.first == self._covariances.second
        self._sd = np.full(len(models.weight), np.nan)
        self._sd[self._covariances.first[is_variance]] = np.sqrt(np.maximum(self._covariances.value[is_variance], 0))
        n_lacking = int(np.isnan(self._sd).sum())
        if n_lacking > MOST_LACKING * len(self._sd):
            log.warn(
                f"The covariance files, such as {files[0]}, lack {n_lacking:,} of the models' {len(self._sd):,} "
                "weights, and those are left out. Check that each tissue has its own file."
            )

    def _covariance(self, left: Array, right: Array) -> Array:
        """For each model, that of its predictors with these two sets of weights."""
        first, second, value = self._covariances.first, self._covariances.second, self._covariances.value
        products = (left[first] * right[second] + (first != second) * left[second] * right[first]) * value
        return np.bincount(self._pair[first], products, len(self._gene))

    def test(self, gwas_z: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
        models, harmonised = self._models, self._harmonised
        z = np.where(harmonised.rows >= 0, gwas_z[harmonised.rows] * np.where(harmonised.swapped, -1, 1), np.nan)[
            models.site
        ]
        has_ld = ~np.isnan(self._sd)
        is_used = has_ld & ~np.isnan(z)
        whole, used = models.weight * has_ld, models.weight * is_used
        variance, used_variance = self._covariance(whole, whole), self._covariance(used, used)
        # A SNP without a covariance counts as lost on its own, with a typical variance.
        unknown = np.bincount(self._pair, (models.weight * ~has_ld) ** 2) * np.nanmedian(self._sd) ** 2
        with np.errstate(invalid="ignore", divide="ignore"):
            coverage = np.nan_to_num(self._covariance(whole, used) ** 2 / (used_variance * (variance + unknown)))
            z_raw = np.bincount(self._pair, np.nan_to_num(used * self._sd * z)) / np.sqrt(used_variance)
        coverage = np.clip(coverage, 0, 1)
        performance = models.performance[self._gene, self._tissue]
        cv_pval = performance[:, PERFORMANCE.index("pval")]
        support = [
            support_from_weights(variance[start:stop], cv_pval[start:stop], len(models.tissues))
            for start, stop in runs(self._gene)
        ]
        pairs = {
            "gene": self._gene,
            "tissue": self._tissue,
            "z_raw": np.where((coverage >= self._min_coverage) & (used_variance > 0), z_raw, np.nan),
            "phi": models.phi[self._gene, self._tissue],
            "coverage": coverage,
            "n_snps": np.bincount(self._pair),
            "n_absent": np.bincount(self._pair, ~is_used),
            "n_used": np.bincount(self._pair, is_used),
            "cv_r2": performance[:, PERFORMANCE.index("r2")],
            "cv_pval": cv_pval,
            "variance": used_variance,
            "eqtl": np.concatenate(support),
            "eqtl_z": np.nan,
        }
        return pd.DataFrame(pairs), pd.DataFrame({"gene_id": models.genes})
