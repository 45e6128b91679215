"""The tested genes' predictors, kept on disk for the loci and for further traits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from ebtwas.arrays import Array


@dataclass(frozen=True)
class Predictors:
    """One gene's tested models."""

    pairs: Array  # their rows in the table of pairs
    rows: Array  # of the panel
    weights: Array  # pairs x rows, per SD of genotype, for predictors of variance 1: times the GWAS's z, they give z

    @property
    def anchor(self) -> int:
        """The row of the panel that carries most weight. A gene lies there, which may be far from its TSS."""
        scaled = self.weights / np.linalg.norm(self.weights, axis=1, keepdims=True)
        return int(self.rows[np.abs(scaled).sum(axis=0).argmax()])


class PredictorStore:
    """Genes may come in any order, and a genome's predictors would take gigabytes. All are added before any is read."""

    def __init__(self, scratch: BinaryIO) -> None:
        scratch.seek(0)
        self._scratch = scratch
        self._anchors: list[int] = []
        self._places: list[tuple[int, int, int]] = []  # each gene's offset, and its numbers of pairs and of rows

    def add(self, gene: Predictors) -> None:
        self._anchors.append(gene.anchor)
        self._places.append((self._scratch.tell(), len(gene.pairs), len(gene.rows)))
        self._scratch.write(np.concatenate([gene.pairs, gene.rows, gene.weights.ravel()], dtype=float).tobytes())

    def _read(self, offset: int, n_pairs: int, n_rows: int) -> Predictors:
        self._scratch.seek(offset)
        values = np.frombuffer(self._scratch.read(8 * (n_pairs + n_rows + n_pairs * n_rows)))
        pairs, rows, weights = np.split(values, [n_pairs, n_pairs + n_rows])
        return Predictors(pairs.astype(int), rows.astype(int), weights.reshape(n_pairs, n_rows))

    def __iter__(self) -> Iterator[Predictors]:
        return (self._read(*place) for place in self._places)

    def between(self, first: int, last: int) -> list[Predictors]:
        """The genes whose anchors lie in these rows of the panel."""
        anchors = np.array(self._anchors)
        return [self._read(*self._places[at]) for at in np.flatnonzero((anchors >= first) & (anchors < last))]
