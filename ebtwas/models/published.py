"""Published models behind the interface of trained ones. Each file is a tissue."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas import log
from ebtwas.arrays import Array
from ebtwas.errors import InputError
from ebtwas.formats.gene_names import NO_NAMES
from ebtwas.formats.programs.fusion_models import listed_files
from ebtwas.formats.programs.predictdb_models import find_covariance
from ebtwas.formats.programs.published import PublishedTissue
from ebtwas.models.builds import onto_build, panel_sd
from ebtwas.models.companions import about_of_folder
from ebtwas.models.covariances import SnpCovariances
from ebtwas.models.fine_mapped import FineMapped
from ebtwas.models.interface import PERFORMANCE, Choice, GeneModel, Models, gene_models, genotype_sd
from ebtwas.models.weight_rows import WeightRows
from ebtwas.store.manifest import open_run
from ebtwas.variants.alleles import match_alleles
from ebtwas.variants.indexing import coded, numbered
from ebtwas.variants.panel import LEAST_FOR_FREQUENCIES, Panel

SITE_COLUMNS = ("variant_id", "rsid", "chrom", "pos", "ref", "alt", "ploidy")


class PublishedModels(Models):
    """Their variants may lack positions, and their weights a scale, until they are harmonised with a panel."""

    may_be_of_another_build = True

    def __init__(self, path: Path, sources: Sequence[PublishedTissue], method: str | None, choice: Choice) -> None:
        self.path = path
        self.method = method or " and ".join(dict.fromkeys(source.program for source in sources))
        self.tissues = [source.name for source in sources]
        self.caveat = " ".join(dict.fromkeys(f"{source.path}: {source.caveat}" for source in sources if source.caveat))
        self.validation = {source.name: source.validation for source in sources if source.validation}
        self._renamed = [source.renamed for source in sources]
        self.fine_mapped = _fine_mapped(sources)
        self.about = about_of_folder([source.path for source in sources])
        self._files = [source.path for source in sources]
        self.may_have_covariances = all(source.program == "PredictDB" for source in sources)
        self._is_per_sd = np.array([source.is_per_sd for source in sources])
        self.are_per_allele = not self._is_per_sd.any()
        self._left_out: Counter[str] = sum((Counter(source.left_out) for source in sources), Counter())

        weights = pa.concat_tables(self._chosen(source, choice) for source in sources).combine_chunks()
        if len(weights) == 0:
            cure = "Loosen the thresholds." if choice.needs_scores else "Check the files, and --method."
            reasons = "".join(f" {count:,} {words}." for words, count in self._left_out.items() if count)
            raise InputError(f"{path} has no model to use.{reasons} {cure}")
        gene_numbers: dict[str, int] = {}
        gene = numbered(weights["gene_id"], gene_numbers)
        keys = pc.binary_join_element_wise(*(weights[name].cast(pa.string()) for name in SITE_COLUMNS), "\t")
        site = keys.combine_chunks().dictionary_encode().indices.to_numpy()
        self.sites = weights.select([*SITE_COLUMNS, "af"]).take(np.unique(site, return_index=True)[1])
        tissue, weight, z = (weights[name].to_numpy() for name in ("tissue", "weight", "marginal_z"))
        self._rows = WeightRows(path, list(gene_numbers), self.tissues, self.sites, gene, tissue, site, weight, z)
        self._read_genes(sources, gene_numbers)
        self._with_all_of_top1 = self._rows
        self._rows = _one_snp_for_top1(self._rows, self._is_top1, np.ones(len(self.sites), bool))
        self.sites = self._rows.sites

    def _chosen(self, source: PublishedTissue, choice: Choice) -> pa.Table:
        """Its weights, with the number of their tissue."""
        weights = source.weights
        if "ploidy" not in weights.column_names:
            weights = weights.append_column("af", pa.array(np.full(len(weights), np.nan)))
            weights = weights.append_column("ploidy", pa.array(np.full(len(weights), 2)))
        if choice.needs_scores and not source.is_chosen:
            r2, pval = (source.genes[name].to_numpy() for name in ("r2", "pval"))
            if np.isnan(r2).all():
                raise InputError(f"{source.path} holds no scores to choose models by. Leave out the thresholds.")
            passes = choice.passes(r2, pval, r2 <= 0)
            self._left_out["models are below the thresholds, and left out"] += int((~passes).sum())
            weights = weights.filter(pc.is_in(weights["gene_id"], source.genes["gene_id"].filter(passes)))
        return weights.append_column("tissue", pa.array(np.full(len(weights), self.tissues.index(source.name))))

    def _read_genes(self, sources: Sequence[PublishedTissue], gene_numbers: dict[str, int]) -> None:
        self.gene_names: dict[str, str] = {}
        self.gene_kinds: dict[str, str] = {}
        self._tss = np.zeros((len(self._rows.genes), len(sources)), np.int64)  # 0 where a tissue does not give it
        self._phi = np.full(self._tss.shape, np.nan)
        self._is_top1, self._is_from_gemma = np.zeros((2, *self._tss.shape), bool)
        self._performance = np.full((*self._tss.shape, len(PERFORMANCE)), np.nan)
        for tissue, source in enumerate(sources):
            number = coded(source.genes["gene_id"], lambda gene_id: gene_numbers.get(gene_id, -1))
            genes, at = source.genes.filter(number >= 0), number[number >= 0]
            self._tss[at, tissue] = genes["tss"].to_numpy()
            self._phi[at, tissue] = genes["phi"].to_numpy()
            model = genes["model"].fill_null("")
            self._is_top1[at, tissue] = pc.starts_with(model, "top1").to_numpy()
            self._is_from_gemma[at, tissue] = pc.is_in(model, pa.array(["blup", "bslmm"])).to_numpy()
            self._performance[at, tissue] = np.column_stack([genes[name].to_numpy() for name in PERFORMANCE])
            ids = genes["gene_id"].to_numpy().tolist()
            for known, column in ((self.gene_names, "name"), (self.gene_kinds, "kind")):
                texts = zip(ids, genes[column].fill_null("").to_numpy().tolist(), strict=True)
                known |= {gene: text for gene, text in texts if text not in NO_NAMES}

    @property
    def gene_ids(self) -> list[str]:
        return self._rows.genes

    @property
    def files(self) -> list[Path]:
        listed = [file for path in set(self._files) if path.suffix == ".pos" for file in listed_files(path)]
        return [self.path, *self._files, *(file.parent for file in self._files), *listed]

    def gene_positions(self) -> pd.DataFrame:
        rows = self._rows
        has_position = self.sites["pos"].to_numpy()[rows.site] > 0
        order = np.lexsort((-np.abs(rows.weight), ~has_position, rows.gene))
        leads = order[np.unique(rows.gene[order], return_index=True)[1]]
        places = self.sites.select(["chrom", "pos"]).take(rows.site[leads]).to_pandas()
        tss = self._tss[np.arange(len(leads)), rows.tissue[leads]]
        return places.assign(pos=np.where(tss > 0, tss, places["pos"]), is_tss=tss > 0).set_axis(rows.genes)

    def __iter__(self) -> Iterator[GeneModel]:
        """In order of position, so that neighbours can share their genotypes."""
        places = self.gene_positions()
        return self._by_rank(np.argsort(np.lexsort((places["pos"], pd.factorize(places["chrom"])[0]))))

    def as_listed(self) -> Iterator[GeneModel]:
        return self._by_rank(np.arange(self.n_genes))

    def _by_rank(self, rank: Array) -> Iterator[GeneModel]:
        rows = self._rows
        order = np.argsort(rank[rows.gene], kind="stable")
        gene, tissue, site, weight = (column[order] for column in (rows.gene, rows.tissue, rows.site, rows.weight))
        z = rows.marginal_z[order]
        return gene_models(rows.genes, self.tissues, gene, tissue, site, weight, self._performance, z)

    def on_build_of(
        self, label: str, panel: Panel, rsid_map: Path | None, *, to_predict: bool
    ) -> tuple["PublishedModels", bool]:
        """This follows FUSION's own scripts, which differ between a test and a prediction."""
        moved = copy(self)
        rows = self._rows if to_predict else self._with_all_of_top1
        rows, moved._tss, is_vouched_for = onto_build(label, rows, self._tss, panel, rsid_map)
        if self._is_top1.any():
            is_usable = match_alleles(panel.genome.sites(rows.sites), panel.sites_as_evidence).usable
            rows = _one_snp_for_top1(rows, self._is_top1, is_usable)
            n_changed = int((rows.weight != self._rows.weight).sum())
            log.say_counts(label, {"top1 models take the best SNP that the panel has, as in FUSION": n_changed})
        # GEMMA's weights are per allele. FUSION predicts with them as such, but tests them as it does all others.
        is_per_sd = self._is_per_sd[rows.tissue] & ~(to_predict & self._is_from_gemma[rows.gene, rows.tissue])
        if is_per_sd.any():
            if to_predict and panel.n_donors < LEAST_FOR_FREQUENCIES:
                log.warn(
                    f"{self.path} has weights per SD of genotype, and {panel.n_donors} people give those SDs only "
                    "roughly. Give `ebtwas export` a panel as --reference, and predict with the table that it writes."
                )
            sd = panel_sd(panel, rows.sites)
            sd = np.where(sd > 0, sd, genotype_sd(rows.sites))
            rows = replace(rows, weight=rows.weight / np.where(is_per_sd, sd[rows.site], 1))
        moved._rows, moved.sites, moved.are_per_allele = rows, rows.sites, True
        return moved, is_vouched_for

    def snp_covariances(self, given: Path | None) -> SnpCovariances | None:
        if not self.may_have_covariances:
            return None
        files = []
        for database in self._files:
            found = find_covariance(database, given)
            if found is None:
                raise InputError(
                    f"{database} holds no LD. Give --reference: genotypes of the GWAS's ancestry, such as a 1000 "
                    f"Genomes panel; or else --covariance, since there is no {database.stem}.txt.gz."
                )
            files.append(found)
        return SnpCovariances(self._rows, files, self._renamed, self._phi)

    def describe(self, label: str) -> None:
        n_models = len(np.unique(self._rows.gene.astype(np.int64) * len(self.tissues) + self._rows.tissue))
        log.say(
            f"{label}: {n_models:,} {self.method} models of {self.n_genes:,} genes, in {len(self.tissues):,} tissues"
        )
        log.say_counts(label, self._left_out)


def _fine_mapped(sources: Sequence[PublishedTissue]) -> list[FineMapped]:
    """Of the runs among them."""
    tissues: dict[Path, dict[str, str]] = defaultdict(dict)
    genes: dict[Path, dict[str, str]] = defaultdict(dict)
    for source in sources:
        if source.fine_mapped_in:
            run, name = source.fine_mapped_in
            tissues[run][name] = source.name
            genes[run] |= {own: common for common, own in source.renamed.items()}
    return [FineMapped(open_run(run), names, genes[run]) for run, names in tissues.items()]


def _one_snp_for_top1(rows: WeightRows, is_top1: Array, is_usable: Array) -> WeightRows:
    """Each such model keeps its largest weight, among the usable sites if it has any. Models stay in their order."""
    keep = ~is_top1[rows.gene, rows.tissue]
    candidates = np.flatnonzero(~keep)
    if len(candidates) == 0:
        return rows
    model = rows.gene[candidates].astype(np.int64) * len(rows.tissues) + rows.tissue[candidates]
    order = np.lexsort((-np.abs(rows.weight[candidates]), ~is_usable[rows.site[candidates]], model))
    keep[candidates[order[np.unique(model[order], return_index=True)[1]]]] = True
    return rows.filter(keep)
