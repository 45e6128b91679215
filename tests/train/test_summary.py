"""Runs from summary statistics, which the tests compute from individual data by plain regression."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_same,
    assert_same_results,
    ebtwas,
    gt,
    need,
    read_dosages,
    refused,
    rewrite,
    shell,
    table,
    vcf_text,
    weights,
)
from scipy.stats import t as student

from ebtwas.errors import InputError
from ebtwas.prepare import summary_tissue
from ebtwas.stats.marginals import Marginals

LAYOUTS = {
    "tensorqtl": {
        "gene": "phenotype_id",
        "built": "variant_id",
        "distance": "start_distance",
        "af": "af",
        "count": "ma_count",
        "p": "pval_nominal",
        "beta": "slope",
        "se": "slope_se",
    },
    "gtex": {
        "gene": "gene_id",
        "built": "variant_id",
        "distance": "tss_distance",
        "count": "ma_count",
        "maf": "maf",
        "beta": "slope",
        "se": "slope_se",
    },
    "catalogue": {
        "gene": "molecular_trait_id",
        "chrom": "chromosome",
        "pos": "position",
        "ref": "ref",
        "alt": "alt",
        "built": "variant",
        "maf": "maf",
        "beta": "beta",
        "se": "se",
        "an": "an",
        "tissue": "gene_id",
        "id": "rsid",
    },
    "eqtlgen": {
        "p": "Pvalue",
        "id": "SNP",
        "chrom": "SNPChr",
        "pos": "SNPPos",
        "minus_z": "Zscore",
        "ref": "AssessedAllele",
        "alt": "OtherAllele",
        "gene": "Gene",
        "tss": "GenePos",
        "n": "NrSamples",
    },
}


@pytest.fixture(scope="module")
def pairs(simulated):
    dosage, frames = read_dosages(simulated / "genotypes.vcf.gz"), []
    text = shell("gzip", "-dc", simulated / "genotypes.vcf.gz").stdout.splitlines()
    sites = pd.DataFrame(
        [line.split("\t", 5)[:5] for line in text if line[0] != "#"], columns=["chrom", "pos", "id", "ref", "alt"]
    )
    sites = sites.astype({"pos": int}).assign(
        built=sites.chrom + "_" + sites.pos + "_" + sites.ref + "_" + sites.alt + "_b38"
    )
    dosage, sites = dosage[common := dosage.std(axis=1).to_numpy() > 0.25], sites[common]
    for path in sorted(simulated.glob("expression/*")):
        bed, tissue = pd.read_csv(path, sep="\t"), path.name.split(".")[0]
        donors = bed.columns[4:]
        known = pd.read_csv(simulated / f"covariates/{tissue}.covariates.txt", sep="\t", index_col=0)[donors]
        basis = np.linalg.qr(np.column_stack([np.ones(len(donors)), known.T]))[0]
        x, ys = (
            values - values @ basis @ basis.T for values in (dosage[donors].to_numpy(float), bed[donors].to_numpy())
        )
        af, dof = dosage[donors].mean(axis=1).to_numpy() / 2, len(donors) - basis.shape[1] - 1
        for (chrom, _, tss, gene), y in zip(bed.iloc[:, :4].values, ys, strict=True):
            beta = x @ y / np.vecdot(x, x)
            rows = sites.assign(
                gene=gene,
                tissue=tissue,
                tss=tss,
                distance=sites.pos - tss,
                beta=beta,
                af=af,
                n=len(donors),
                dof=dof,
                se=np.sqrt((y @ y / np.vecdot(x, x) - beta**2) / dof),
            )
            frames.append(rows[(rows.chrom == chrom) & (rows.distance.abs() <= 1_000_000)])
    return pd.concat(frames, ignore_index=True)


def save(pairs, folder, layout="gtex", suffix=".txt", by=("tissue",)):
    maf, z = np.minimum(pairs.af, 1 - pairs.af), pairs.beta / pairs.se
    rows = pairs.assign(
        maf=maf, count=(2 * maf * pairs.n).round(), an=2 * pairs.n, minus_z=-z, p=2 * student.sf(z.abs(), pairs.dof)
    )
    folder.mkdir()
    for key, part in rows.groupby(list(by)):
        part, path = (
            part[list(LAYOUTS[layout])].rename(columns=LAYOUTS[layout]),
            folder / (".allpairs.".join(key) + suffix),
        )
        part.to_parquet(path) if suffix == ".parquet" else part.to_csv(path, sep="\t", index=False, na_rep="NA")
    return folder


@pytest.fixture
def train(simulated, tmp_path):
    """With the LD of other people."""

    def run(source, *options, panel=simulated / "gwas/genotypes.vcf.gz"):
        out = tmp_path / f"run-{len(list(tmp_path.iterdir()))}"
        source = save(source, out.with_suffix(".pairs")) if isinstance(source, pd.DataFrame) else source
        run.log = ebtwas("run", "--summary", source, "--genotypes", panel, "--out", out, "--no-cv", *options).stderr
        return out

    def refusal(*arguments, **options):
        with pytest.raises(InputError) as error:
            run(*arguments, **options)
        return str(error.value)

    run.refusal = refusal
    return run


@pytest.fixture(scope="module")
def trained(simulated, pairs, tmp_path_factory):
    source = save(pairs, tmp_path_factory.mktemp("summary") / "pairs")
    inputs = [
        "--summary",
        source,
        "--genotypes",
        simulated / "gwas/genotypes.vcf.gz",
        "--method=finemap,ls",
        "--folds=3",
    ]
    done = ebtwas("run", *inputs, "--out", run := source.parent / "run")
    assert "people, from ma_count / (2 maf)" in done.stderr and "BADLY" not in done.stderr and "thinned" in done.stdout
    return run, inputs


@pytest.fixture(scope="module")
def predictions(simulated):
    dosage = read_dosages(simulated / "gwas/genotypes.vcf.gz")

    def predict(run, method):
        rows = table(run, "weights").query("method == @method")
        matrix = rows.pivot(index=["gene_id", "tissue"], columns="variant_id", values="weight").fillna(0)
        values = matrix @ dosage.loc[matrix.columns]
        return values.sub(values.mean(axis=1), axis=0)

    return predict


def likeness(ours, theirs):
    return 1 - (ours.sub(theirs, fill_value=0) ** 2).to_numpy().sum() / (theirs**2).to_numpy().sum()


@pytest.mark.parametrize(("method", "least"), [("finemap", 0.9), ("ls", 0.8)])
def test_statistics_predict_as_the_individuals_do(trained, simulated_run, predictions, method, least):
    assert likeness(predictions(trained[0], method), predictions(simulated_run, method)) > least
    ours, theirs = (
        table(run, "scores").query(f"method == {method!r}").set_index(["gene_id", "tissue"]).r2
        for run in (trained[0], simulated_run)
    )
    assert ours.corr(theirs) > 0.85 and ours.mean() == pytest.approx(theirs.mean(), rel=0.25)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_every_layout_and_order_gives_the_same_weights(pairs, trained, train, tmp_path, layout, monkeypatch):
    monkeypatch.setattr(summary_tissue, "GENES_PER_BUCKET", 3)
    rows = pairs.sample(frac=1, random_state=0)
    rows = pd.concat([rows, rows[:500].assign(id="rs0")]) if layout == "catalogue" else rows  # a row for each rsID
    suffix, by = (".parquet", ["tissue", "chrom"]) if layout == "tensorqtl" else (".tsv.gz", ["tissue"])
    pairs[["chrom", "tss", "gene"]].drop_duplicates().to_csv(genes := tmp_path / "genes.csv", index=False)
    run = train(
        save(rows, tmp_path / "pairs", layout, suffix, by), *[f"--annotation={genes}"] * (layout == "catalogue")
    )
    actual, expected = weights(run), weights(trained[0])
    if layout == "eqtlgen":  # Without betas, weights are in SDs of expression.
        actual, expected = (
            part / part.abs().groupby(["gene_id", "tissue"]).transform("max") for part in (actual, expected)
        )
    assert_same(actual, expected, 1e-4)


@pytest.mark.slow
def test_real_qtltools_output(simulated, pairs, trained, train, predictions, tmp_path):
    need("QTLtools", "bgzip", "tabix")
    (folder := tmp_path / "pairs").mkdir()
    shell(
        "bash",
        "-c",
        'gzip -dc "$0" | bgzip > "$1" && tabix -p vcf "$1"',
        simulated / "genotypes.vcf.gz",
        vcf := tmp_path / "g.vcf.gz",
    )
    bed = pd.read_csv(simulated / "expression/Tissue_01.expression.bed.gz", sep="\t")
    bed = pd.concat([bed.iloc[:, :4].assign(gid=".", strand="+"), bed.iloc[:, 4:]], axis=1)
    bed.to_csv(tmp_path / "e.bed", sep="\t", index=False)
    shell("bash", "-c", "bgzip e.bed && tabix -p bed e.bed.gz", cwd=tmp_path)
    covariates = simulated / "covariates/Tissue_01.covariates.txt"
    shell(
        "QTLtools",
        "cis",
        "--vcf",
        vcf,
        "--bed",
        tmp_path / "e.bed.gz",
        "--cov",
        covariates,
        "--nominal",
        1,
        "--out",
        folder / "Tissue_01.txt",
    )
    ours = predictions(train(folder, "--preset=finemap"), "finemap")
    assert "from r_squared and the p-value" in train.log
    assert likeness(ours, predictions(train(pairs[pairs.tissue == "Tissue_01"], "--preset=finemap"), "finemap")) > 0.98


@pytest.mark.slow
def test_it_is_an_ordinary_run(simulated, trained, tmp_path):
    (expected, inputs), run = trained, tmp_path / "run"
    ebtwas("ingest", *inputs, "--out", run)
    ebtwas("filter", run)
    for stage in ("assign", "ols", "fit", "cv"):
        for shard in ("2/2", "1/2"):
            ebtwas(stage, run, "--shard", shard)
    ebtwas("merge", run)
    assert_same_results(run, expected)
    assert set(table(run, "scores").validation) == {"thinned summary statistics"}
    ebtwas("report", run)
    ebtwas("report", run, "--gene", table(run, "weights").gene_id[0], "--out", tmp_path / "gene.png")
    assert "thinned" in (run / "report.html").read_text()
    for kind in ("tsv", "predictdb", "fusion"):
        assert "thinned" in ebtwas("export", run, "--format", kind, "--out", tmp_path / kind).stderr
    assert "thinned" in ebtwas("predict", run, *inputs[2:4], "--out", tmp_path / "predicted").stderr
    ebtwas(
        "associate",
        run,
        "--gwas",
        simulated / "gwas/gwas.tsv",
        "--rsid-map",
        simulated / "rsids.tsv",
        "--out",
        tmp_path / "twas",
    )
    planted = pd.read_csv(simulated / "truth/trait_gene.tsv", sep="\t").gene_id[0]
    assert pd.read_csv(tmp_path / "twas/genes.tsv", sep="\t").gene_id[0] == planted
    ebtwas("submit", 2, tmp_path / "jobs", *inputs, "--dry-run")
    assert "--summary" in next(tmp_path.glob("jobs.logs/*/prepare.sh")).read_text()
    shutil.rmtree(run / "work")
    assert "thinned" in ebtwas("export", run, "--out", tmp_path / "w.tsv").stderr


@pytest.mark.slow
def test_the_paper_preset_runs_with_variants_missing_in_some_tissues(pairs, train, predictions):
    whole, part = (train(rows, "--preset=paper") for rows in (pairs, pairs.sample(frac=0.97, random_state=0)))
    assert likeness(predictions(part, "ls"), predictions(whole, "ls")) > 0.85


def test_reversed_variants_are_removed(simulated, pairs, trained, train, predictions):
    # Only a neighbour in close LD can contradict a variant, and only where there is a signal.
    dosage = read_dosages(simulated / "genotypes.vcf.gz")
    linked = dosage.index[(np.corrcoef(dosage) ** 2 > 0.5).sum(axis=1) > 1]
    sure = table(trained[0], "inclusion").query("pip > 0.7").variant_id  # No gene's sure eQTL is taken away.
    others = pairs.assign(size=(pairs.beta / pairs.se).abs()).query("size > 3.5")
    others = others[others.id.isin(linked) & ~others.id.isin(sure)]
    best = others.sort_values("size", ascending=False).drop_duplicates("gene").id
    run = train(pairs.assign(beta=pairs.beta * np.where(pairs.id.isin(best), -1, 1)), "--preset=finemap")
    assert len(best) >= 3 and "contradicts their neighbours" in train.log
    without = train(pairs[~pairs.id.isin(best)], "--preset=finemap")
    assert likeness(predictions(run, "finemap"), predictions(without, "finemap")) > 0.95


def test_a_panel_of_other_ld_gets_a_loud_warning(simulated, pairs, train, tmp_path):
    dosage, sites = (
        read_dosages(simulated / "genotypes.vcf.gz"),
        pairs.drop_duplicates("id").sort_values(["chrom", "pos"]),
    )
    rng = np.random.default_rng(0)
    rows = [
        2 - row if rng.random() < 0.3 and abs(row.mean() - 1) < 0.2 else row for row in dosage.loc[sites.id].to_numpy()
    ]
    records = [
        (*site, gt(row)) for site, row in zip(sites[["chrom", "pos", "id", "ref", "alt"]].values, rows, strict=True)
    ]
    (panel := tmp_path / "panel.vcf").write_text(vcf_text(list(dosage), records))
    ebtwas("report", run := train(pairs, panel=panel))
    assert "FITS THE STATISTICS BADLY" in train.log and "BADLY" in (run / "report.html").read_text()


def test_what_cannot_be_trusted_is_refused(pairs, train, tmp_path):
    assert "only significant pairs" in train.refusal(pairs[(pairs.beta / pairs.se).abs() > 3])
    assert "genome build" in train.refusal(pairs.assign(built=pairs.built.str.replace("_", "_1", n=1)))
    assert "may be reversed" in train.refusal(save(pairs.assign(af=1 - pairs.af), tmp_path / "af", "tensorqtl"))
    for option in ("--method=enet", "--inverse-normal", "--folds-by=tissue"):
        assert "individual-level" in train.refusal(tmp_path / "af", option)


def test_sample_sizes_may_come_from_a_table(pairs, trained, train, tmp_path):
    rows = pairs[["tissue", "gene", "built", "distance", "beta", "se"]]
    rows.rename(columns={"built": "variant_id", "distance": "tss_distance"}).to_csv(
        path := tmp_path / "all.csv", index=False
    )
    assert "--sample-sizes" in train.refusal(path)
    pairs[["tissue", "n"]].drop_duplicates().to_csv(sizes := tmp_path / "sizes.csv", index=False)
    assert_same(weights(train(path, f"--sample-sizes={sizes}")), weights(trained[0]), 1e-4)
    assert "from --sample-sizes" in train.log


def test_fit_summary_never_guesses_the_allele_from_a_bed(simulated, pairs, tmp_path):
    need("plink1.9")
    vcf, rows = simulated / "genotypes.vcf.gz", pairs[pairs.distance.abs() < 60_000]
    shell("plink1.9", "--vcf", vcf, "--double-id", "--make-bed", "--out", tmp_path / "p")
    assert (rows.af > 0.55).any()  # PLINK 1.9 swaps these.

    def fit(ids, panel):
        rows[["gene", "tissue", ids, "beta", "se", "n"]].rename(columns={ids: "variant_id"}).to_csv(
            tmp_path / "s.csv", index=False
        )
        return ["fit-summary", "--summary", tmp_path / "s.csv", "--genotypes", panel, "--out", tmp_path / "out"]

    results = []
    for panel in (vcf, tmp_path / "p.bed"):
        ebtwas(*fit("built", panel))
        part = pd.read_csv(tmp_path / "out/weights.tsv", sep="\t")
        part["weight"] *= np.where(part.variant_id.str.split("_").str[3] == part.alt, 1, -1)
        results.append(part.set_index(["gene_id", "tissue", "method", "pos"]).weight.sort_index())
    assert_same(*results, 1e-6)
    rewrite(tmp_path / "p.bim", lambda text: text.replace("_", ""))
    rows = rows.assign(id=rows.id.str.replace("_", ""))
    assert "does not fix REF" in refused(*fit("id", tmp_path / "p.bed"))


@pytest.mark.parametrize(("group", "n_held_out"), [(1, 1), (range(1, 4), 3)])
def test_thinning_gives_independent_parts(group, n_held_out):
    rng, correlation = np.random.default_rng(0), np.array([[1, 0.6], [0.6, 1]])
    x = rng.normal(size=(200, 2)) @ [[1, 0.7], [0, 0.7]]
    x -= x.mean(axis=0)
    roots, draws = [np.linalg.cholesky(matrix) for matrix in (correlation, np.corrcoef(x.T))], []
    for _ in range(3000):
        z = roots[0] @ rng.normal(size=(2, 2)) @ roots[1].T
        data, held_out = Marginals(x, z, np.array([100.0, 400]), np.ones(2), correlation, 0, np.zeros(2)).thinned(
            4, rng, [group]
        )[0]
        assert data.sizes[0] == 100 - 25 * n_held_out
        draws.append(np.r_[data.z.ravel(), (held_out * [[5], [10]] * n_held_out**0.5).ravel()])
    np.testing.assert_allclose(
        np.cov(np.transpose(draws)), np.kron(np.eye(2), np.kron(correlation, np.corrcoef(x.T))), atol=0.08
    )


def test_columns_can_be_named_as_for_a_gwas(pairs, trained, train, tmp_path):
    turned = pairs.assign(beta=-pairs.beta)[["tissue", "gene", "built", "ref", "distance", "beta", "se", "n"]]
    turned.columns = ["context", "probe", "variant_id", "risk", "tss_distance", "b1", "b1_error", "n"]
    turned.to_csv(path := tmp_path / "all.csv", index=False)
    named = ["--tissue-column=context", "--gene-column=probe", "--beta-column=b1", "--se-column=b1_error"]
    assert "there are alleles in risk" in train.refusal(path, *named)
    run = train(path, *named, "--effect-allele-column=risk")
    assert_same(weights(run), weights(trained[0]), 1e-4)
    ebtwas("report", run)
    assert "effect allele is column risk" in train.log and "effect allele: risk" in (run / "report.html").read_text()


def test_ids_that_end_in_ref_are_not_taken_to_end_in_the_effect_allele(pairs, trained, train, tmp_path):
    turned = pairs.assign(built=pairs.chrom + ":" + pairs.pos.astype(str) + ":" + pairs.alt + ":" + pairs.ref)
    source = save(turned, tmp_path / "pairs")
    assert "variant_id:first" in train.refusal(source)
    assert_same(weights(train(source, "--effect-allele-column=variant_id:first")), weights(trained[0]), 1e-4)


def test_fit_summary_takes_sample_sizes_from_a_table(simulated, pairs, tmp_path):
    rows = pairs[pairs.distance.abs() < 20_000].rename(columns={"built": "variant_id"})
    rows[["tissue", "n"]].drop_duplicates().to_csv(sizes := tmp_path / "sizes.csv", index=False)
    command = ["fit-summary", "--summary", tmp_path / "s.csv", "--genotypes", simulated / "genotypes.vcf.gz"]
    results = []
    for columns, options in ((["n"], []), ([], ["--sample-sizes", sizes])):
        rows[["gene", "tissue", "variant_id", "beta", "se", *columns]].to_csv(tmp_path / "s.csv", index=False)
        ebtwas(*command, *options, "--out", tmp_path / "out")
        results.append(pd.read_csv(tmp_path / "out/weights.tsv", sep="\t").weight)
    assert_same(*results)


def test_a_panel_without_the_studys_ld_draws_a_warning_and_gives_no_perfect_model(tmp_path):
    rng = np.random.default_rng(0)
    pos = 1000 * np.arange(1, 101)
    records = [("chr1", at, ".", "A", "G", gt(rng.binomial(2, 0.4, 300))) for at in pos]
    (tmp_path / "panel.vcf").write_text(vcf_text([f"P{at}" for at in range(300)], records))
    z = np.where((pos > 40_000) & (pos <= 48_000), 12, rng.normal(size=100))
    rows = {"gene_id": "G", "variant_id": [f"chr1_{at}_A_G" for at in pos], "tss_distance": pos - 50_000}
    pd.DataFrame(rows).assign(slope=z / 12, slope_se=1 / 12, n=300).to_csv(
        tmp_path / "Liver.txt", sep="\t", index=False
    )
    inputs = ["--summary", tmp_path / "Liver.txt", "--genotypes", tmp_path / "panel.vcf"]
    log = ebtwas("run", *inputs, "--preset=finemap", "--folds=3", "--out", tmp_path / "run").stderr
    assert "are not in LD in it" in log and "would explain more than all variance" in log
    assert table(tmp_path / "run", "credible_sets").empty and table(tmp_path / "run", "scores").r2.max() < 0.5
