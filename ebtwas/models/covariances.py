"""The covariances of each model's SNPs, as PredictDB ships them: enough for S-PrediXcan's test, and no more."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.gene_names import spelt_as
from ebtwas.formats.programs.predictdb_models import read_covariance
from ebtwas.models.weight_rows import WeightRows

MOST_SQUARED_CORRELATION = 1.2  # Rounding, and pairs that were called in different people, can pass 1.
MOST_LACKING = 0.05  # of the weights. A model's own covariance file has nearly all.


class GeneCovariances(NamedTuple):
    """An entry for each pair of a model's SNPs, which stands once. They index a `GeneModel`'s weights."""

    tissue: Array
    first: Array
    second: Array
    value: Array

    def sd(self, shape: tuple[int, ...]) -> Array:
        """Tissues x SNPs; NaN where it is not known."""
        sd = np.full(shape, np.nan)
        is_variance = self.first == self.second
        sd[self.tissue[is_variance], self.first[is_variance]] = np.sqrt(np.maximum(self.value[is_variance], 0))
        return sd

    def between(self, left: Array, right: Array) -> Array:
        """For each tissue, the covariance of the predictors with these two sets of weights (tissues x SNPs)."""
        tissue, first, second, value = self
        products = left[tissue, first] * right[tissue, second]
        products += (first != second) * left[tissue, second] * right[tissue, first]
        return np.bincount(tissue, products * value, len(left))


class SnpCovariances:
    def __init__(
        self, rows: WeightRows, files: Sequence[Path], renamed: Sequence[Mapping[str, str]], phi: Array
    ) -> None:
        """`files` and `renamed` have an entry for each tissue. `phi` is genes x tissues, and NaN if it is not known."""
        parts = [_read(rows, tissue, path, renamed[tissue]) for tissue, path in enumerate(files)]
        first, second, value, unsound = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows.gene[first], kind="stable")
        self._first, self._second, self._value = first[order], second[order], value[order]
        self._edges = np.searchsorted(rows.gene[self._first], np.arange(len(rows.genes) + 1))
        self.rows, self._phi = rows, phi
        self._genes = {gene_id: at for at, gene_id in enumerate(rows.genes)}
        self._tissues = {tissue: at for at, tissue in enumerate(rows.tissues)}
        variances = value[first == second]
        self.typical_sd = float(np.median(np.sqrt(np.maximum(variances, 0)))) if len(variances) else 1.0
        self.unsound_genes = {rows.genes[gene] for gene in np.unique(rows.gene[unsound])}
        n_lacking = len(rows.weight) - len(variances) - len(unsound)
        log.say_counts("models", {"weights are left out: the covariances lack their variance": n_lacking})
        if n_lacking > MOST_LACKING * len(rows.weight):
            log.warn(
                f"The covariance files, such as {files[0]}, lack {n_lacking:,} of the models' {len(rows.weight):,} "
                "weights, and those are left out. Check that each tissue has its own file."
            )

    def of(self, gene_id: str, tissues: Sequence[str], variants: Array) -> tuple[GeneCovariances, Array]:
        """Those of the `GeneModel` with these three fields, and its phi in each tissue."""
        gene, numbers = self._genes[gene_id], [self._tissues[name] for name in tissues]
        entries = slice(self._edges[gene], self._edges[gene + 1])
        first, second = self._first[entries], self._second[entries]
        tissue = np.searchsorted(numbers, self.rows.tissue[first])
        first, second = (np.searchsorted(variants, self.rows.site[rows]) for rows in (first, second))
        return GeneCovariances(tissue, first, second, self._value[entries]), self._phi[gene, numbers]


def _read(weights: WeightRows, tissue: int, path: Path, renamed: Mapping[str, str]) -> tuple[Array, ...]:
    """Two rows of the weights, and their covariance; and the rows of the models whose covariances are unsound.

    The file may go by rsID or varID, and may hold other tissues.
    """
    rows = np.flatnonzero(weights.tissue == tissue)
    sites = weights.sites.take(weights.site[rows])
    genes = pa.array([renamed.get(gene, gene) for gene in weights.genes], pa.string()).take(weights.gene[rows])
    own_names = genes.unique().to_pylist()
    names = pa.concat_arrays([_keys(genes, sites[name].combine_chunks()) for name in ("variant_id", "rsid")])
    parts = [np.empty((3, 0))]
    for chunk in read_covariance(path):
        listed = chunk.text("GENE").dictionary_encode()
        spellings = spelt_as(listed.dictionary.to_pylist(), own_names)
        as_ours = pa.array([spellings.get(name, name) for name in listed.dictionary.to_pylist()], pa.string())
        first, second = (
            pc.index_in(_keys(as_ours.take(listed.indices), chunk.text(role)), names).fill_null(-1).to_numpy()
            for role in ("RSID1", "RSID2")
        )
        value = chunk.numbers("VALUE")
        known = (first >= 0) & (second >= 0) & np.isfinite(value)
        pair = np.sort([rows[first[known] % len(rows)], rows[second[known] % len(rows)]], axis=0)
        parts.append(np.vstack([pair, value[known]]))
    entries = pd.DataFrame(np.hstack(parts).T, columns=["first", "second", "value"]).astype(
        {"first": int, "second": int}
    )
    if len(rows) and entries.empty:
        raise InputError(
            f"{path} has none of the genes and variants of {weights.tissues[tissue]}. Give its own --covariance."
        )
    entries, is_faulty = _of_sound_models(entries, weights, path)
    return *(entries[name].to_numpy() for name in entries), rows[is_faulty[weights.gene[rows]]]


def _keys(genes: pa.Array, variants: pa.Array) -> pa.Array:
    """Some of PredictDB's files have chr1_1000_A_G where their partners have 1_1000_A_G."""
    has_prefix = pc.starts_with(variants, "chr")
    return pc.binary_join_element_wise(
        genes, pc.if_else(has_prefix, pc.utf8_slice_codeunits(variants, 3), variants), " "
    )


def _of_sound_models(entries: pd.DataFrame, weights: WeightRows, path: Path) -> tuple[pd.DataFrame, Array]:
    """Each pair once, and which genes are left out.

    One goes if a pair has two values, an impossible one, or none although both its SNPs have a variance.
    """
    is_repeat = entries.duplicated(["first", "second"]).to_numpy()
    genes = weights.gene[entries["first"]]
    is_faulty = np.zeros(len(weights.genes), bool)
    if is_repeat.any():
        earlier = entries.groupby(["first", "second"])["value"].transform("first")
        is_faulty[genes[~np.isclose(entries["value"], earlier, rtol=1e-4, atol=1e-6)]] = True
    variance = np.full(len(weights.gene), np.nan)
    diagonal = entries[entries["first"] == entries["second"]]
    variance[diagonal["first"]] = diagonal["value"]
    has_variance = ~np.isnan(variance)
    bound = MOST_SQUARED_CORRELATION * variance[entries["first"]] * variance[entries["second"]]
    is_faulty[genes[entries["value"] ** 2 > bound + 1e-6]] = True
    is_needed = ~is_repeat & has_variance[entries["first"]] & has_variance[entries["second"]]
    n_snps = np.bincount(weights.gene[has_variance], minlength=len(is_faulty))
    is_faulty |= np.bincount(genes[is_needed], minlength=len(is_faulty)) < n_snps * (n_snps + 1) // 2
    if is_faulty.any():
        names = [weights.genes[at] for at in np.flatnonzero(is_faulty)]
        log.warn(
            f"{path} lacks the covariance of a pair of SNPs, or has two or an impossible one, in "
            f"{counted(len(names), 'model')} ({examples(names)}). It cannot serve for those. Give a whole file, or a "
            "panel as --reference."
        )
    return entries[is_needed & ~is_faulty[genes]], is_faulty
