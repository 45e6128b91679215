"""Genes, tissues, chromosomes and variants under other spellings."""

from pytest import approx


def test_a_cattle_gene_on_x_is_not_on_23(case):
    assert "No chromosome is in both" in case("names/cattle-x-gets-chr23").errors[0]


def test_a_chickens_25_is_an_autosome(case):
    outcome = case("names/chicken-chr25-plink")
    assert outcome.weights()["G25", "b1052500"] == 1.0258 and outcome.weights("all")["G23", "a1040000"] == 1.0995


def test_a_file_of_chromosome_z_is_no_tissue(case):
    weights = case("names/chrz-file-becomes-tissue").table("w.tsv")
    assert set(weights.tissue) == {"Liver", "Muscle"}
    assert weights.weight[weights.gene_id == "GZ"].tolist() == approx([1.1950, 1.2583], abs=1e-4)


def test_a_gene_at_two_places(case):
    outcome = case("names/gtf-gene-at-two-places")
    assert outcome.weights()["GB", "b1020000"] == 1.4970 and "2 genes (GA, GB)" in outcome.warnings


def test_a_map_that_we_write_reads_back(case):
    outcome = case("names/mending-map-hash-id")
    assert outcome.weights("mended") != outcome.weights()
    assert "mix-up" in outcome.log and "mix-up" not in case("names/mending-map-hash-id", "ebtwas report mended").log


def test_predict_takes_an_rsid_map(case):
    outcome = case("names/predict-no-rsid-map")
    assert "--rsid-map" in outcome.errors[0] and outcome.predicted() == approx([0, 1, 2, 1])


def test_padded_alleles(case):
    assert case("names/predict-padded-snp").predicted() == approx([0.5, 2.1, 0.4, 0.5])


def test_plinks_allele_0(case):
    assert case("names/predict-plink-monomorphic").predicted() == approx([1.6, 2.1, 2.6, 2.1])


def test_the_eqtl_catalogues_phenotypes(case):
    weights = case("names/qtlmap-phenotype-metadata").weights()
    assert (weights["ILMN_1", "rs1020000"], weights["ILMN_2", "rs1075000"]) == (1.2061, 1.1747)


def test_a_map_of_cd4_plus_leaves_cd4_minus_alone(case):
    weights = case("names/sample-map-tissue-plus-minus").table("mapped.tsv").groupby("tissue").weight.max()
    assert weights.to_dict() == approx({"CD4+": 2.2894, "CD4-": 2.0416}, abs=1e-4)


def test_a_file_of_one_protein_is_told_to_add_a_column(case):
    assert "add a column" in case("names/summary-file-per-protein").errors[0]


def test_probes_without_a_gene_stay_apart(case):
    outcome = case("names/summary-smr-gene-na")
    weights = outcome.weights()
    assert [weights["cg01", "rs1040000"], weights["cg02", "b1110000"]] == approx([1.255, 1.228], abs=0.02)
    assert "gives no TSS" not in outcome.log


def test_cd4_plus_is_not_cd4_minus(case):
    assert "no tissue 'CD4+'" in case("names/tissue-option-plus-minus").errors[0]
