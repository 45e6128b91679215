"""The names under which exported models go: rsIDs for variants, and symbols for genes."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.downstream.models import GeneModel, Models, genotype_sd
from ebtwas.errors import InputError, examples
from ebtwas.formats.names import chromosome_key, match_chromosomes
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.rsids import read_rsids


def plain(name: str) -> str:
    """For the text files that MetaXcan and R split at blanks, and in which they take quotes and # as syntax."""
    return re.sub(r"[\s\"'#]", "_", name)


class Labels:
    def __init__(self, models: Models, rsid_map: Path | None, gtf: Path | None) -> None:
        self._models = models
        self._annotation = Annotation(gtf) if gtf else None
        self.ids = models.sites["variant_id"].to_numpy().copy()
        if rsid_map:
            self._apply_map(rsid_map)
        self.has_rsid = np.array([name.startswith("rs") for name in self.ids])
        self._sd = genotype_sd(models.sites)
        self._genes: dict[str, str] = {}
        self._n_unnamed = 0
        self._tissues_without_model = set(models.tissues)
        self._shares_lost: list[Array] = []

    def _apply_map(self, path: Path) -> None:
        sites = self._models.sites
        pos, ref, alt = (sites[name].to_numpy() for name in ("pos", "ref", "alt"))
        keys = [chromosome_key(name) for name in sites["chrom"].to_pylist()]
        order = np.argsort(pos, kind="stable")
        ordered, ours = pos[order], set(keys)
        found: dict[int, tuple[bool, str]] = {}
        for site in read_rsids(path, set(pos.tolist())):
            key = chromosome_key(site.chrom)
            key = match_chromosomes([key], ours).get(key, key)
            for row in order[np.searchsorted(ordered, site.pos) : np.searchsorted(ordered, site.pos, side="right")]:
                exact = site.ref == ref[row] and alt[row] in site.alts
                matches = keys[row] == key and (exact or (site.ref == alt[row] and ref[row] in site.alts))
                if matches and (row not in found or exact > found[row][0]):
                    found[row] = exact, site.name
        if not found:
            wanted = (f"{k}:{p}:{r}:{a}" for k, p, r, a in zip(keys, pos, ref, alt, strict=True))
            raise InputError(
                f"{path} has an rsID for none of the models' variants ({examples(wanted)}). "
                "Give a map of the same genome build."
            )
        # Alleles of one site may share an rsID, which would make them one SNP downstream. The commonest keeps it.
        rows_of: dict[str, list[int]] = defaultdict(list)
        for row, (_, rsid) in sorted(found.items()):
            rows_of[rsid].append(row)
        own = {name: row for row, name in enumerate(self.ids) if name in rows_of and row not in found}
        maf = sites["maf"].to_numpy()
        for rsid, rows in rows_of.items():
            if rsid not in own:
                self.ids[max(rows, key=lambda row: maf[row])] = rsid

    def of(self, model: GeneModel) -> tuple[str, str, list[str]]:
        """The gene's ID and name, and its variants' IDs. Call it once for each gene, since it keeps count."""
        gene = plain(model.gene_id)
        if self._genes.setdefault(gene, model.gene_id) != model.gene_id:
            raise InputError(
                f"Genes '{self._genes[gene]}' and '{model.gene_id}' differ only in blanks or quotes. Rename one."
            )
        self._tissues_without_model -= set(model.tissues)
        rows = np.searchsorted(self._models.indexes, model.indexes)
        size = np.abs(model.weights) * self._sd[rows]
        self._shares_lost.append(size[:, ~self.has_rsid[rows]].sum(axis=1) / size.sum(axis=1))
        name = self._annotation.name(model.gene_id) if self._annotation else None
        self._n_unnamed += self._annotation is not None and name is None
        return gene, name or model.gene_id, [plain(variant) for variant in self.ids[rows]]

    def report(self) -> None:
        lost = np.concatenate(self._shares_lost)
        log.say(f"export: {len(lost):,} models of {len(self._genes):,} genes, by {self._models.method}")
        log.say_counts("export", {"genes have no name in the GTF, and go by their ID": self._n_unnamed})
        for tissue in sorted(self._tissues_without_model):
            log.warn(f"tissue {tissue} has no model, and is left out")
        if not self.has_rsid.all():
            log.warn(
                f"{(~self.has_rsid).sum():,} of {len(self.ids):,} variants have no rsID and keep their own ID. A GWAS "
                f"keyed by rsID misses {lost.mean():.1%} of the average model's weight, and all of "
                f"{(lost > 1 - 1e-9).sum():,} models. --rsid-map supplies rsIDs; --snp-list limits training to them."
            )
