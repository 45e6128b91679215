"""Values that are no data, and the files of GWAS programs and of BGEN."""

import pytest
from pytest import approx


def test_a_negative_position_is_dropped_and_counted(case):
    outcome = case("values/bim-negative-position")
    assert "1 records were dropped: a negative position" in outcome.log and outcome.predicted()


def test_a_chain_with_an_empty_block(case):
    assert case("values/chain-zero-block").z() == approx([6], abs=1e-3)


def test_dosages_that_barely_vary(case):
    assert "3 common variants" in (warnings := case("values/dosage-barely-varies").warnings)
    assert "--min-imputation-r2" in warnings


def test_one_persons_frequency_is_no_evidence(case):
    assert case("values/predict-one-person").table("p.tsv").set_index("gene_id").predicted["G1"] == approx(
        2.3856, abs=1e-3
    )


def test_donors_without_cells(case):
    outcome = case("values/pseudobulk-empty-donors")
    weights = outcome.table("w.tsv").groupby("gene_id").weight.max()
    assert len(weights) == 8 and [weights["G2"], weights["G6"]] == approx([1.122, 1.220], abs=1e-3)
    assert "10 donors" in outcome.warnings


def test_estimated_counts(case):
    assert "--counts" in case("values/salmon-counts-unwarned").warnings


def test_a_lead_from_few_people_is_not_blamed_on_the_panel(case):
    warnings = case("values/summary-lead-lost-to-low-n").warnings
    assert "sample size" in warnings and "denser" not in warnings


def test_a_comment_above_the_traits(case):
    assert case("values/traits-comment-line").table("twas/height/genes.tsv").pval[0] == approx(0.0030, abs=1e-4)


@pytest.mark.parametrize("cell", ["120.000", "120,000", "1.200.000"])
def test_a_mark_between_thousands(case, cell):
    folder = case("values/traits-comment-line", "nothing").folder
    (folder / "traits.tsv").write_text(f"trait\tgwas\tn\th2\nheight\th.tsv\t{cell}\t0.0005\n")
    assert "between its thousands" in case("values/traits-comment-line").errors[0]
    command = f"ebtwas associate models.tsv --reference g.vcf --gwas h.tsv --gwas-n {cell} --out out"
    assert "between its thousands" in case("values/traits-comment-line", command).errors[0]


@pytest.mark.parametrize("name", ["all-of-us-alleles", "regenie-conditional"])
def test_z_of_a_gwas(case, name):
    assert case(f"gwas/{name}").z() == approx([10.0130, -0.4922, -0.0043], abs=1e-3)


def test_a_gwas_cut_at_a_weak_threshold(case):
    assert "p above 0.3" in case("gwas/cut-at-a-weak-threshold").errors[0]


def test_an_insertion_beside_its_deletion(case):
    assert case("gwas/insertion-and-deletion").z()[1] == approx(-0.0899, abs=1e-3)


def test_regenies_own_test_comes_before_walds(case):
    assert case("gwas/wald-se-lrt-p").z()[0] == approx(19.251, abs=1e-2)


def test_bgen_of_32_bits(case):
    assert case("bgen/bgen-32-bits-at-lowest-version").predicted() == approx([0, 1, 2, 0.5], abs=1e-3)


def test_bgen_that_starts_like_plink(case):
    assert len(case("bgen/bgen-offset-looks-like-plink").predicted()) == 874


def test_bgen_probabilities_below_one(case):
    assert case("bgen/bgen11-probabilities-below-one").predicted()[3:8] == approx([0, 1, 2, 0, 0], abs=1e-3)


def test_bgen_with_placeholders(case):
    assert case("bgen/placeholder-ids").table("p.tsv").donor.tolist()[:3] == [1000011, -1, 1000025]


def test_bgen_with_a_sorted_sample_file(case):
    assert "another order" in case("bgen/sample-order").errors[0]
