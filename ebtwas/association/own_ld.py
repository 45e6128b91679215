"""Where a panel lacks a model's SNPs, test it with the LD that came with it. So a panel never costs a test."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ebtwas import log
from ebtwas.association.inputs import Setup, Trait
from ebtwas.association.ld_sources import LdSource, open_ld
from ebtwas.association.testing import Tester
from ebtwas.errors import InputError
from ebtwas.models.interface import Models

LEAST_GAIN = 0.1  # in coverage, for a model that the panel can test too. The panel's LD is nearer the GWAS's.


class OwnLd:
    """PredictDB's covariances, or a run's genotypes. They are opened only once a model needs them."""

    def __init__(
        self, models: Models, setup: Setup, jobs: int, *, with_phi: bool, scratch: Path | None, stack: ExitStack
    ) -> None:
        self._models, self._setup, self._jobs = models, replace(setup, reference=()), jobs
        self._with_phi, self._scratch, self._stack = with_phi, scratch, stack

    @cached_property
    def _opened(self) -> tuple[LdSource, Tester] | None:
        try:
            ld = self._stack.enter_context(open_ld(self._models, self._setup, self._jobs, with_phi=self._with_phi))
        except InputError:
            if self._setup.covariance:
                raise
            return None  # The models have no LD of their own.
        file = self._stack.enter_context(tempfile.TemporaryFile(dir=self._scratch))  # noqa: SIM115
        return ld, Tester(ld, file, self._setup.min_coverage)

    def improve(
        self, pairs: pd.DataFrame, gene_ids: list[str], trait: Trait, *, panel_lacks_snps: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        """The panel's table of pairs, with the better tests in it; and the GWAS's chromosomes by this LD."""
        is_short = pairs["z_raw"].isna() | (panel_lacks_snps & (pairs["coverage"] < 1 - LEAST_GAIN))
        if not is_short.any() or self._opened is None:
            return pairs, []
        ld, tester = self._opened
        try:
            with log.quiet():
                gwas = ld.read_gwas(trait.gwas, self._setup.rsid_map)
        except InputError as error:
            log.warn(f"The models' own LD cannot stand in where the panel lacks their SNPs. {error}")
            return pairs, []
        own, own_ids = tester.test(gwas, trait.n, {gene_ids[gene] for gene in pairs["gene"][is_short]})
        own["gene"] = pd.Index(gene_ids).get_indexer(own_ids)[own["gene"]].astype(np.int32)
        keys = ["gene", "tissue"]
        own.index = pd.MultiIndex.from_frame(pairs[keys]).get_indexer(pd.MultiIndex.from_frame(own[keys]))
        with_panel = pairs.loc[own.index]
        is_better = with_panel["z_raw"].isna() | (own["coverage"] > with_panel["coverage"] + LEAST_GAIN)
        own = own[is_better & own["z_raw"].notna() & is_short[own.index]].assign(has_own_ld=True)
        # Covariances give no LD score, so such a model is taken to tag as much as the others do.
        if own["phi"].isna().any() and pairs["phi"].notna().any():
            own["phi"] = own["phi"].fillna(pairs["phi"].median())
        pairs = pairs.copy()
        pairs.loc[own.index, own.columns] = own
        return pairs, gwas.chromosomes
