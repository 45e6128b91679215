"""`associate` on traits whose causes are planted, with noise that has the cohort's LD."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, ebtwas, gt, linked_dosages, vcf_text
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter1d
from scipy.stats import norm

from ebtwas import associate
from ebtwas.association import polygenic
from ebtwas.association.loci import listing, scan
from ebtwas.ld.regions import regions
from ebtwas.stats.association import signals as search
from ebtwas.variants.sites import Sites

CAUSAL, BYSTANDER, TWIN, OTHER_TWIN, SPECIFIC, QUIET = (f"G{number}" for number in range(6))
N_DONORS, N_VARIANTS, SPACING = 500, 1500, 6000
START = 20_000_000  # so that the twins lie in the MHC
DECOY, LONELY = 352, 1400  # variants that act through no gene; the first lies next to the bystander's eQTL
EQTLS = {CAUSAL: [100, 130], BYSTANDER: [350], TWIN: [900, 930], OTHER_TWIN: [900, 930], SPECIFIC: [600], QUIET: [1200]}


class World:
    def __init__(self, folder):
        rng = np.random.default_rng(0)
        cohort = Cohort(folder, N_DONORS, n_tissues=4, uneven=False)
        dosage = linked_dosages(rng, N_VARIANTS, N_DONORS, keep=0.85)
        pos = START + SPACING * np.arange(N_VARIANTS)
        cohort.gene_chrom, cohort.covariates = "chr6", {}
        cohort.sites = pd.DataFrame({"chrom": "chr6", "pos": pos, "id": [f"rs{at + 1}" for at in range(N_VARIANTS)]})
        cohort.sites = cohort.sites.assign(ref="A", alt="G")
        cohort.dosage = pd.DataFrame(dosage, pos, cohort.donors)
        cohort.tss = {gene: int(pos[rows[0]]) + number for number, (gene, rows) in enumerate(EQTLS.items())}
        centred = dosage - dosage.mean(axis=1, keepdims=True)
        self.unit = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        genetic = np.array([self.unit[rows].sum(axis=0) for rows in EQTLS.values()])
        self.genetic = dict(zip(EQTLS, genetic / np.linalg.norm(genetic, axis=1, keepdims=True), strict=True))
        for tissue in cohort.expression:
            strength = np.array([[0 if gene == SPECIFIC and tissue != "T2" else 16] for gene in EQTLS])
            values = strength * np.array(list(self.genetic.values())) + rng.normal(size=genetic.shape)
            values[list(EQTLS).index(OTHER_TWIN)] = values[list(EQTLS).index(TWIN)]
            cohort.expression[tissue] = pd.DataFrame(values.round(5), list(EQTLS), cohort.donors)
        self.cohort, self.inputs = cohort, cohort.write()
        self.run = cohort.run("--method=finemap,ls", "--window=400000", inputs=self.inputs)
        trait = 10 * (self.genetic[CAUSAL] + self.genetic[TWIN] - self.genetic[SPECIFIC])
        self.z = self.unit @ (trait + 12 * (self.unit[DECOY] + self.unit[LONELY]) + rng.normal(size=N_DONORS))

    def associate(self, z, *options, models=None, n=10_000):
        sites, path, self.out = self.cohort.sites, self.cohort.path("gwas.tsv"), self.cohort.path("twas")
        rows = pd.DataFrame({"chr": 6, "pos": sites.pos, "rsid": sites.id, "EA": "G", "NEA": "A", "z": z, "n": n})
        rows.dropna().to_csv(path, sep="\t", index=False)
        self.done = ebtwas("associate", models or self.run, "--gwas", path, "--out", self.out, *options)
        self.pairs = pd.read_csv(self.out / "associations.tsv", sep="\t", index_col=[0, 1])
        if "--no-loci" not in options:
            self.candidates = pd.read_csv(self.out / "candidates.tsv", sep="\t", index_col=[0, 1])
            self.loci = pd.read_csv(self.out / "loci.tsv", sep="\t", index_col=0)
        return pd.read_csv(self.out / "genes.tsv", sep="\t", index_col=0)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return World(tmp_path_factory.mktemp("world"))


def assert_sorted_out(world, genes):
    assert genes.pip[CAUSAL] > 0.9 and genes.pip[QUIET] < 0.05
    assert genes.bonferroni[BYSTANDER] < 0.05 and genes.pip[BYSTANDER] < 0.05
    np.testing.assert_allclose(genes.pip[[TWIN, OTHER_TWIN]], 0.5, atol=0.1)
    verdicts = world.loci.verdict[genes.locus[[CAUSAL, BYSTANDER, TWIN]]]
    assert list(verdicts) == ["one gene", "no gene", "one of several genes"]


@pytest.mark.parametrize("method", ["finemap", "ls"])
def test_causes_are_told_from_bystanders(world, method):
    genes = world.associate(world.z, "--method", method)
    assert_sorted_out(world, genes)
    loci = world.loci[world.loci.probability > 0.99]
    assert len(loci) == 5 and (loci.ld_fit == "ok").all() and list(loci.mhc) == ["no", "no", "no", "yes", "yes"]
    assert loci.verdict.iloc[-1] == "no gene" and f"rs{LONELY + 1}" in loci.variants.iloc[-1].split(",")
    assert set(loci.genes[genes.locus[TWIN]].split(",")) == {TWIN, OTHER_TWIN}
    np.testing.assert_allclose(world.pairs.pip.groupby("gene_id").sum()[genes.index], genes.pip, atol=1e-5)
    lines = world.done.stdout.splitlines()[2:7]
    assert [int(line.split()[0]) for line in lines] == list(loci.sort_values("lead_pval").index)
    assert any(f"{CAUSAL} 1.00 (+)" in line or f"{CAUSAL} 0.99 (+)" in line for line in lines)
    assert "expression of one of" in world.done.stdout and "not explained by the tested expression" in world.done.stdout
    assert "priors learned" in world.done.stderr


def test_an_absent_variant_is_a_rival_too(world):
    genes = world.associate(np.where(np.isin(np.arange(N_VARIANTS), [DECOY, LONELY, 100]), np.nan, world.z))
    assert genes.pip[CAUSAL] > 0.9 and genes.pip[BYSTANDER] < 0.2
    assert f"rs{DECOY + 1}" in world.loci.variants[genes.locus[BYSTANDER]].split(",")


def test_reversed_rows_are_removed_even_from_a_model(world):
    genes = world.associate(np.where(np.isin(np.arange(N_VARIANTS), [100, LONELY + 1]), -world.z, world.z))
    assert_sorted_out(world, genes)
    assert "leave out 2 GWAS variants" in world.done.stderr and world.loci.n_removed[genes.locus[CAUSAL]] == 1


def test_a_panel_of_other_ld_is_marked_and_calls_no_wrong_gene(world):
    cohort = world.cohort
    dosage = cohort.dosage.to_numpy()[np.arange(N_VARIANTS) // 3 * 3]
    records = [(*site, gt(row)) for site, row in zip(cohort.sites.values, dosage, strict=True)]
    (panel := cohort.path("panel.vcf")).write_text(vcf_text(cohort.donors, records))
    genes = world.associate(world.z, "--reference", panel)
    assert (world.loci.ld_fit == "poor").all() and "fits the GWAS badly" in world.done.stderr
    assert genes.pip[[BYSTANDER, QUIET]].max() < 0.5


@pytest.mark.parametrize("noise", [0.3, 1.5])
def test_ld_mismatch_is_the_chi_square_that_a_signals_neighbours_keep(world, monkeypatch, noise):
    signals, describe = [], scan._describe

    def keep(*arguments):
        signals.append(describe(*arguments))
        return signals[-1]

    monkeypatch.setattr(scan, "_describe", keep)
    r = world.unit @ world.unit[LONELY]
    z = 12 * r + noise * world.unit @ np.random.default_rng(2).normal(size=N_DONORS)
    world.associate(np.where(np.arange(N_VARIANTS) > 1150, z, np.nan))

    # Each residual's variance allows for the error of a correlation in N_DONORS, and for noise between tight proxies.
    linked = r[r**2 > scan.NEIGHBOUR_R2]
    effect = z[LONELY] / (1 + search.LEAD_RIDGE)
    left = 1 - linked**2 / (1 + search.LEAD_RIDGE)
    variance = left * (1 + effect**2 / N_DONORS) + search.TIGHT_LD_NOISE
    variance += search.TIGHT_LD_NOISE_SHARE * (linked * effect) ** 2
    chi_squares = (z[r**2 > scan.NEIGHBOUR_R2] - linked * effect) ** 2 / variance
    # A signal with few neighbours is topped up with chi-squares of 1.
    expected = np.mean([*chi_squares, *np.ones(max(scan.LEAST_NEIGHBOURS - len(linked), 0))])
    assert len(signals) == 1 and signals[0].fit.mismatch == pytest.approx(expected, rel=1e-3)


def test_one_locus_is_enough(world):
    genes = world.associate(np.where(np.arange(N_VARIANTS) < 200, world.z, np.nan))
    assert genes.pip[CAUSAL] > 0.9 and genes.pip.drop(CAUSAL).isna().all() and len(world.loci) == 1


def test_a_trait_without_signals_has_an_empty_table(world):
    genes = world.associate(world.unit @ np.random.default_rng(1).normal(size=N_DONORS) * 0.8)
    assert (
        genes.pip.max() < 0.1
        and len(world.loci) == 0
        and "The GWAS has no signal" in (world.out / "report.html").read_text()
    )


def test_exported_weights_with_a_panel_give_the_same_causes(world):
    ebtwas("export", world.run, "--out", weights := world.cohort.path("weights.tsv"))
    genes = world.associate(world.z, "--reference", world.inputs["genotypes"], models=weights)
    assert_sorted_out(world, genes)
    assert genes.best_tissue[SPECIFIC] == "T2" and set(world.pairs.eqtl) == {"unknown", "small"}


def test_without_loci_the_rest_is_the_same(world):
    expected = world.associate(world.z).drop(columns=["pip", "locus", "coloc_h4", "kind_pips"])
    genes = world.associate(world.z, "--no-loci")
    pd.testing.assert_frame_equal(genes[list(expected)], expected)
    assert genes.pip.isna().all() and not (world.out / "loci.tsv").exists()
    assert list(genes)[12:15] == ["reason", "pip", "locus"]


@pytest.mark.parametrize("method", ["finemap", "ls"])
def test_the_best_tissue_is_the_one_with_the_eqtl(world, method):
    genes = world.associate(world.z, "--method", method, "--no-loci")
    assert genes.best_tissue[SPECIFIC] == "T2" and genes.best_z[SPECIFIC] < -8 and genes.signs[SPECIFIC] == "agree"
    assert world.pairs.eqtl[SPECIFIC].to_dict() == {"T0": "borrowed", "T1": "borrowed", "T2": "own", "T3": "borrowed"}
    assert genes.n_eqtl_tissues[CAUSAL] == 4


def test_tissues_that_disagree_in_sign_are_named(world, monkeypatch):
    monkeypatch.setitem(world.cohort.expression, "T1", -world.cohort.expression["T1"])
    genes = world.associate(world.z, models=world.cohort.run("--window=400000"))
    assert genes.signs[CAUSAL] == "disagree" and "tissues differ in sign" in world.done.stdout


def test_each_locus_has_a_plot_in_which_its_cause_flattens_the_peak(world):
    genes = world.associate(world.z)
    assert {path.stem for path in (world.out / "loci").iterdir()} == set(map(str, world.loci.index))
    figure = ElementTree.parse(world.out / "loci" / f"{genes.locus[CAUSAL]:.0f}.svg").getroot()
    tops = {}
    for path in figure.iter("{http://www.w3.org/2000/svg}path"):
        if path.get("stroke-linecap"):
            tops[path.get("stroke")] = min(float(dot.split()[1][:-2]) for dot in path.get("d").split("M")[1:])
    _, linked, after, _eqtl = tops.values()
    assert linked < 95 and after > 200 and f"after taking out {CAUSAL}" in "".join(figure.itertext())


def test_auto_leaves_z_alone_in_a_small_region(world):
    world.associate(world.z, "--gwas-h2=auto", "--no-loci")
    assert world.pairs.z.equals(world.pairs.z_raw) and "at most 9 Mb" in world.done.stderr


def test_auto_finds_the_inflation_of_a_polygenic_trait(world, monkeypatch):
    """Against the heritability that made the trait."""
    monkeypatch.setattr(polygenic, "LEAST_MEGABASES", 5)
    rng, estimates = np.random.default_rng(0), []
    # The cohort's chance correlations are no part of the population's LD.
    ld = world.unit @ world.unit.T * (np.abs(np.subtract.outer(*[np.arange(N_VARIANTS)] * 2)) < 30)
    for _ in range(6):
        effects = rng.normal(size=N_VARIANTS) * np.sqrt(10_000 * 0.05 / N_VARIANTS)
        z = ld @ effects + world.unit @ rng.normal(size=N_DONORS)
        world.associate(z, "--gwas-h2=auto", "--no-loci")
        pairs = world.pairs
        estimates.append((((pairs.z_raw / pairs.z) ** 2 - 1) / pairs.phi / 10_000).median())
    assert np.mean(estimates) == pytest.approx(0.05, rel=0.2)
    assert "LD score regression" in world.done.stderr


@given(st.integers(0, 999), st.integers(1, 3000))
def test_regions_answer_for_each_variant_once(seed, count):
    rng = np.random.default_rng(seed)
    loci = np.sort(rng.integers(2, size=count) << 40 | rng.integers(1, 30_000_000, count))
    parts = list(regions(Sites(loci, loci, loci, loci), rng.normal(size=count)))
    assert [row for part in parts for row in range(part.start, part.stop)] == list(range(count))
    assert all(loci[part.last - 1] - loci[part.first] <= 7_000_000 for part in parts)


def test_gene_z_is_a_conditional_z_even_beside_a_huge_signal(world):
    z = world.z + 25 * world.unit @ world.unit[160]
    genes = world.associate(z)
    locus = world.loci.loc[genes.locus[CAUSAL]]
    r = world.genetic[CAUSAL] @ world.unit[160]
    gene_z = world.pairs.z_raw[CAUSAL, genes.best_tissue[CAUSAL]]
    assert float(str(locus.gene_z).split(",")[0]) == pytest.approx((gene_z - r * z[160]) / np.sqrt(1 - r**2), rel=0.05)


def test_a_panel_of_one_region_will_do(world):
    cohort = world.cohort
    records = [
        (*site, gt(row)) for site, row in zip(cohort.sites.values[90:140], cohort.dosage.values[90:140], strict=True)
    ]
    (panel := cohort.path("panel.vcf")).write_text(vcf_text(cohort.donors, records))
    assert world.associate(world.z, "--reference", panel).pip[CAUSAL] > 0.9


@pytest.fixture(scope="module")
def gtf(world):
    """The modelled genes, and three beside the lonely variant: one around it, one 30 kb on, and a non-coding one."""
    lonely = START + SPACING * LONELY
    genes = [(gene, tss, tss + 5000, "+", "protein_coding") for gene, tss in world.cohort.tss.items()]
    genes += [
        ("AROUND", lonely - 20_000, lonely + 10_000, "-", "protein_coding"),
        ("NEXT", lonely + 30_000, lonely + 40_000, "+", "protein_coding"),
        ("LINC", lonely - 100, lonely + 100, "+", "lncRNA"),
    ]
    line = 'chr6\t.\tgene\t{1}\t{2}\t.\t{3}\t.\tgene_id "{0}"; gene_type "{4}";\n'
    (path := world.cohort.path("genes.gtf")).write_text("".join(line.format(*gene) for gene in genes))
    return path


def test_every_gene_near_a_signal_is_ranked_tested_or_not(world, gtf):
    genes = world.associate(world.z, "--gtf", gtf)
    lonely = world.loci[world.loci.lead_variant == f"rs{LONELY + 1}"].iloc[0]
    assert (lonely.top_gene, lonely.nearest_gene, lonely.untested_genes) == ("AROUND", "AROUND", "AROUND,NEXT,LINC")
    assert lonely.lead_pval == pytest.approx(2 * norm.sf(world.z[LONELY]), rel=1e-4)
    found = world.candidates.loc[lonely.name]
    odds = np.array([2**-0.4, 4**-0.8 * 4**-0.4, 0.01 * 1.01**-0.4, 0.01])  # the last is of the genes not listed
    np.testing.assert_allclose(found.probability[["AROUND", "NEXT"]], odds[:2] / odds.sum(), atol=0.003)
    assert list(found.distance[:2]) == [0, 30_000] and set(found.model) == {"no model"}

    causal = world.candidates.loc[genes.locus[CAUSAL], CAUSAL]
    assert causal.model == "tested" and causal.probability >= causal.via_expression > 0.9
    assert world.candidates.probability.groupby("locus").sum().max() <= 1.001
    plot = (world.out / f"loci/{lonely.name}.svg").read_text()
    assert "← AROUND" in plot and f"NEXT {found.probability.NEXT:.2f} →" in plot and "--gtf" not in world.done.stderr
    world.associate(world.z)
    assert "A --gtf" in world.done.stderr


def test_a_signal_is_ranked_where_no_gene_can_be_tested(world, gtf):
    genes = world.associate(np.where(np.arange(N_VARIANTS) > 1300, world.z, np.nan), "--gtf", gtf)
    assert (genes.status == "skipped").all() and list(world.loci.top_gene) == ["AROUND"]


def panel_without(world, rows):
    cohort = world.cohort
    records = [(*site, gt(row)) for site, row in zip(cohort.sites.values, cohort.dosage.values, strict=True)]
    kept = [record for at, record in enumerate(records) if at not in rows]
    (panel := cohort.path("panel.vcf")).write_text(vcf_text(cohort.donors, kept))
    return panel


def test_a_panel_that_lacks_a_peak_or_a_model_loses_neither(world, gtf):
    expected = world.associate(world.z)
    panel = panel_without(world, {*range(20, 200), *range(1340, 1460)})
    genes = world.associate(world.z, "--reference", panel, "--gtf", gtf)
    assert genes.best_z[CAUSAL] == pytest.approx(expected.best_z[CAUSAL]) and np.isnan(genes.pip[CAUSAL])
    assert set(world.pairs.ld[CAUSAL]) == {"models"} and set(world.pairs.ld[QUIET]) == {"reference"}
    lonely = world.loci.set_index("lead_variant").loc[f"rs{LONELY + 1}"]
    assert (lonely.ld_fit, lonely.top_gene) == ("poor", "AROUND") and np.isnan(lonely.probability)


def test_a_significant_peak_has_a_locus_even_if_its_signal_seems_to_be_background(world, monkeypatch):
    monkeypatch.setattr(listing._Weighted, "is_real", False)
    world.associate(world.z)
    peaks = np.flatnonzero((np.abs(world.z) == maximum_filter1d(np.abs(world.z), 83)) & (np.abs(world.z) > 5.5))
    assert len(peaks) == 6 and list(world.loci.lead_pos) == list(START + SPACING * peaks)


def test_uneven_sample_sizes_cost_no_call(world):
    """A meta-analysis of two halves, in which 40% of the variants are from the first alone."""
    rng = np.random.default_rng(0)
    half = world.z / np.sqrt(2) + world.unit @ rng.normal(size=N_DONORS) / np.sqrt(2)
    is_partial = rng.random(N_VARIANTS) < 0.4
    genes = world.associate(np.where(is_partial, half, world.z), n=np.where(is_partial, 5000, 10_000))
    assert_sorted_out(world, genes)
    assert (world.loci.ld_fit == "ok").all() and (world.loci.probability > 0.9).sum() == 5


def test_weights_that_cancel_in_the_panel_are_not_tested(tmp_path):
    """Two SNPs are the same in the panel, but not quite in the GWAS. The formula would give G0 a z of -17."""
    cohort = Cohort(tmp_path, 200)
    first, second = cohort.dosage.index[:2]
    cohort.dosage.loc[second] = cohort.dosage.loc[first]
    sites = cohort.sites.head(2).assign(tissue="T")
    models = pd.concat(
        [sites.assign(gene_id="G0", weight=[0.2, -0.19]), sites.assign(gene_id="G1", weight=[0.2, -0.1])]
    )
    gwas = sites.assign(z=[0.6, 1.5]).rename(columns={"alt": "EA", "ref": "NEA"})[["chrom", "pos", "EA", "NEA", "z"]]
    result = associate(models, gwas, reference=cohort.write()["genotypes"])
    for rows in (result.genes.sort_values("gene_id"), result.associations):
        assert list(rows.status) == ["skipped", "ok"] and "cancel" in rows.reason.iloc[0]
    assert result.associations.z[1] == pytest.approx(-0.3) and result.loci.empty
