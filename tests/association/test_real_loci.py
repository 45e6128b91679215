"""Real loci whose genes are known, and the small cases that version 0.3 got wrong."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, need

from ebtwas import associate
from ebtwas.stats.association.distance import NON_CODING, UNLISTED, by_distance

DATA = SHARED / "data"
GTF = DATA / "genes/GRCh37.chr16.chr22.gtf.gz"


def genes_at(result, pos):
    """The candidates of the strongest locus within 100 kb."""
    loci = result.loci[(result.loci.lead_pos - pos).abs() < 100_000].sort_values("lead_pval")
    return result.candidates[result.candidates.locus == loci.locus.iloc[0]].set_index("gene_name")


def test_ube2l3_is_first_for_lupus_and_keeps_its_z():
    need(DATA)
    models, gwas = DATA / "lupus/YFS.BLOOD.RNAARR.pos", DATA / "lupus/lupus.UBE2L3.tsv"
    result = associate(models, gwas, reference=DATA / "height_gwas/panel.bed", gtf=GTF, gwas_h2="auto")
    assert list(result.loci.top_gene) == ["UBE2L3"] and result.candidates.via_expression[0] > 0.2
    assert result.genes.best_z[0] > 7 and any("z is not corrected" in text for text in result.warnings)


def lupus(gwas, **options):
    return associate(DATA / "lupus/YFS.BLOOD.RNAARR.pos", gwas, reference=DATA / "height_gwas/panel.bed", **options)


@pytest.fixture
def lupus_gwas():
    need(DATA)
    return pd.read_csv(DATA / "lupus/lupus.UBE2L3.tsv", sep="\t")


def test_the_lead_is_the_strongest_variant_even_if_the_panel_lacks_it(lupus_gwas):
    assert list(lupus(lupus_gwas).loci.lead_variant) == ["rs3747093"]


def test_a_peak_whose_rows_are_dropped_keeps_a_locus(lupus_gwas):
    result = lupus(lupus_gwas.assign(N=np.where(lupus_gwas.p < 1e-5, 6000, 14_000)), gtf=GTF)
    assert "rs3747093" in list(result.loci.lead_variant)
    assert "UBE2L3" in genes_at(result, 21_980_000).index[:3]


def test_a_significant_variant_without_a_position_is_named(lupus_gwas):
    gwas = lupus_gwas.drop(columns=["chrom", "pos"])
    gwas.loc[gwas.p.idxmin(), "rsid"] = "rs999999999"
    assert any("rs999999999" in text and "--rsid-map" in text for text in lupus(gwas).warnings)


def test_an_annotation_with_other_names_of_chromosomes_leaves_the_models_genes(lupus_gwas, tmp_path):
    text = gzip.decompress(GTF.read_bytes()).decode()
    (tmp_path / "genes.gtf").write_text(re.sub(r"(?m)^(chr)?22\t", "chrXXII\t", text))
    result = lupus(lupus_gwas, gtf=tmp_path / "genes.gtf")
    assert list(result.loci.top_gene) == ["UBE2L3"] and any("XXII" in text for text in result.warnings)


@pytest.mark.slow
def test_ldl_has_cetp_and_hpr_with_a_panel_that_lacks_their_snps():
    need(DATA)
    models, gwas = DATA / "ldl_chr16/Liver.db", DATA / "ldl_chr16/ldl.chr16.tsv.gz"
    result = associate(models, gwas, reference=DATA / "ldl_chr16/panel.bed", gtf=GTF, gwas_h2="auto")
    assert genes_at(result, 56_995_000).index[0] == "CETP"
    assert genes_at(result, 72_100_000)[:3].model["HPR"] == "tested"
    cetp = genes_at(result, 56_995_000).iloc[0]
    assert cetp.competed == "no" and result.loci.verdict[cetp.locus - 1] == "gene or variant"
    alone = associate(models, gwas).associations.dropna(subset="z").set_index("gene_id")
    with_panel = result.associations.set_index("gene_id").loc[alone.index]
    assert with_panel.z.notna().all()
    is_own = with_panel.ld == "models"
    np.testing.assert_allclose(with_panel.z_raw[is_own], alone.z_raw[is_own])
    assert any("of the 609 genes" in text for text in result.warnings)


def case(name):
    need(folder := SHARED / "cases/loci" / name)
    return associate(folder / "m.db", folder / "gwas.tsv", reference=folder / "panel.vcf.gz")


def test_a_second_signal_that_weaker_ld_would_explain_is_marked():
    assert set(case("ld-mismatch-unflagged").loci.ld_fit) == {"poor"}


def test_a_peak_from_fewer_people_does_not_vanish():
    assert list(case("signal-vanishes").loci.lead_variant) == ["rs1007"]


def test_a_model_on_two_chromosomes_makes_one_locus():
    loci = case("trans-model").loci
    assert list(zip(loci.verdict, loci.genes, strict=True)) == [("one gene", "P1")]


def test_distance_puts_the_known_gene_first_on_the_chromosomes_that_it_was_not_fitted_on():
    need(DATA)
    gtf = pd.read_csv(DATA / "genes/GRCh38.gtf.gz", sep="\t", header=None)
    known = pd.read_csv(DATA / "genes/known_genes.tsv", sep="\t", dtype={"chrom": str})
    known = known[~known.chrom.isin([str(number) for number in range(1, 23, 2)])]
    is_first = []
    for chrom, loci in known.groupby("chrom"):
        genes = gtf[gtf[0] == f"chr{chrom}"]
        start, end = genes[3].to_numpy(), genes[4].to_numpy()
        weight = np.where(genes[8].str.contains('"protein_coding"'), 1, NON_CODING)
        shares = by_distance(loci.pos.to_numpy(), start, end, np.where(genes[6] == "+", start, end), weight, UNLISTED)
        is_first += [
            gene in text for gene, text in zip(loci.gene_id, genes[8].iloc[shares.argmax(axis=1)], strict=True)
        ]
    assert len(is_first) > 200 and np.mean(is_first) > 0.58
