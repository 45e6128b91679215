"""The tested genes' predictors, kept on disk for the loci and for further traits."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import numpy as np

from ebtwas.arrays import Array
from ebtwas.ld.regions import MARGIN

DISTANT_WEIGHT = 0.2  # of a model's largest. A SNP with less cannot make a signal of its own from the gene's effect.


@dataclass(frozen=True)
class Predictors:
    """One gene's tested models."""

    pairs: Array  # their rows in the table of pairs
    rows: Array  # of the panel
    weights: Array  # pairs x rows, per SD of genotype, for predictors of variance 1: times the GWAS's z, they give z
    sd: Array  # of the rows' dosages: one row for all pairs, or one for each

    @property
    def anchor(self) -> int:
        """The row of the panel that carries most weight. A gene lies there, which may be far from its TSS."""
        scaled = self.weights / np.linalg.norm(self.weights, axis=1, keepdims=True)
        return int(self.rows[np.abs(scaled).sum(axis=0).argmax()])

    def distant_rows(self, loci: Array) -> Array:
        """The rows with much weight that lie beyond a region's margin from the anchor. `loci` are the panel's."""
        is_far = np.abs(loci[self.rows] - loci[self.anchor]) > MARGIN
        size = np.abs(self.weights)
        return self.rows[is_far & (size >= DISTANT_WEIGHT * size.max(axis=1, keepdims=True)).any(axis=0)]


class PredictorStore:
    """Genes may come in any order, and a genome's predictors would take gigabytes. All are added before any is read."""

    def __init__(self, scratch: BinaryIO, loci: Array) -> None:
        """`loci` are those of the panel's variants."""
        scratch.seek(0)
        self._scratch = scratch
        self._loci = loci
        self._marks: list[tuple[int, int]] = []  # a gene's number, and a row at which it competes
        self._places: list[tuple[int, int, int, int]] = []  # each gene's offset, and the lengths of its arrays

    def add(self, gene: Predictors) -> None:
        self._marks += [(len(self._places), row) for row in (gene.anchor, *gene.distant_rows(self._loci))]
        self._places.append((self._scratch.tell(), len(gene.pairs), len(gene.rows), len(gene.sd)))
        values = np.concatenate([gene.pairs, gene.rows, gene.weights.ravel(), gene.sd.ravel()], dtype=float)
        self._scratch.write(values.tobytes())

    def _read(self, offset: int, n_pairs: int, n_rows: int, n_sds: int) -> Predictors:
        self._scratch.seek(offset)
        values = np.frombuffer(self._scratch.read(8 * (n_pairs + (1 + n_pairs + n_sds) * n_rows)))
        by_row = values[n_pairs:].reshape(-1, n_rows)
        return Predictors(values[:n_pairs].astype(int), by_row[0].astype(int), by_row[1:-n_sds], by_row[-n_sds:])

    def __iter__(self) -> Iterator[Predictors]:
        return (self._read(*place) for place in self._places)

    @cached_property
    def _marks_as_columns(self) -> Array:
        return np.array(self._marks, int).reshape(-1, 2).T

    def between(self, first: int, last: int) -> list[Predictors]:
        """The genes with an anchor, or a distant SNP, in these rows of the panel."""
        genes, rows = self._marks_as_columns
        return [self._read(*self._places[at]) for at in np.unique(genes[(rows >= first) & (rows < last)])]
