"""The page about a run, and the figure of a gene."""

import numpy as np
from helpers import Cohort, ebtwas, refused, table

from ebtwas.output.report.methods_text import DESCRIPTIONS
from ebtwas.output.report.sharing import sharing_of_effects
from ebtwas.stats.methods import METHODS
from ebtwas.store.manifest import open_run


def test_report_is_self_contained_and_has_the_runs_numbers(simulated_run, tmp_path):
    ebtwas("report", simulated_run, "--out", tmp_path / "r.html")
    page, scores = (tmp_path / "r.html").read_text(), table(simulated_run, "scores")
    assert "http:" not in page and "https:" not in page and page.count("data:image/png") == 3
    assert (
        f"{scores[scores.method == 'ls'].r2.mean():.4f}" in page
        and f"<td>{len(table(simulated_run, 'variants'))}</td>" in page
    )
    ebtwas("report", simulated_run, "--gene=GENE00001", "--out", tmp_path / "g.pdf")
    assert (tmp_path / "g.pdf").read_bytes().startswith(b"%PDF")
    assert "no gene" in refused("report", simulated_run, "--gene=absent")


def test_hostile_names_are_escaped(cohort):
    gene, tissue = "../../x'); DROP TABLE extra;<script>$", "<img src=x onerror=1> $a'"
    old = next(iter(cohort.tss))
    cohort.tss[gene] = cohort.tss[old]
    cohort.expression = {name: values.rename({old: gene}) for name, values in cohort.expression.items()}
    cohort.expression[tissue], cohort.covariates[tissue] = cohort.expression.pop("T0"), cohort.covariates.pop("T0")
    run = cohort.run(cv=True)
    before = set(cohort.folder.iterdir())
    ebtwas("report", run)
    ebtwas("report", run, "--gene", gene)
    assert set(cohort.folder.iterdir()) == before
    page = (run / "report.html").read_text()
    assert "<script>" not in page and "<img src=x" not in page and "&lt;script&gt;" in page
    assert len(list(run.glob("*.png"))) == 1


def test_a_run_without_models(cohort):
    empty = cohort.run("--selection=stouffer", "--stouffer-p=1e-200")
    ebtwas("report", empty)
    assert "0 of 3 genes" in (empty / "report.html").read_text()


def test_effects_are_per_alt_allele_in_the_inputs_units_and_the_report_counts_their_sharing(tmp_path):
    cohort = Cohort(tmp_path, n_donors=400, n_tissues=3, n_genes=6)
    cohort.expression["T1"] *= -1
    cohort.expression["T2"] *= 1.2
    run = cohort.run("--preset=finemap")
    effects, sets = table(run, "effects"), table(run, "credible_sets")
    assert list(effects) == ["gene_id", "set", "tissue", "variant_id", "method", "effect", "sd", "lfsr"]
    assert len(effects) == 18 and list(sets)[-2:] == ["pip", "alpha"]
    assert sets.groupby(["gene_id", "set"]).alpha.sum().between(0.95, 1 + 1e-9).all()
    for row in effects.itertuples():
        pos, x, known, y = cohort.regression(row.gene_id, row.tissue)
        design = np.column_stack([x[:, list(pos).index(int(row.variant_id[2:]))], known])
        fitted, [squares], *_ = np.linalg.lstsq(design, y)
        se = np.sqrt(squares / (len(y) - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0])
        assert abs(row.effect - fitted[0]) < 1.5 * se and 0.6 * se < row.sd < 2 * se and row.lfsr < 0.01
    sharing = sharing_of_effects(open_run(run), ["T0", "T1", "T2"])
    assert sharing[0, 1] == sharing[1, 2] == 0 and sharing[0, 2] > 0.8
    ebtwas("report", run)
    assert "within twofold" in (run / "report.html").read_text()
    ebtwas("report", run, "--gene", effects.gene_id[0], "--out", tmp_path / "gene.svg")
    assert "95% interval" in (tmp_path / "gene.svg").read_text()


def test_the_headline_and_the_methods_are_of_the_exported_method(cohort):
    first, second, _ = cohort.tss
    for values in cohort.expression.values():
        values.loc[second] = np.random.default_rng(1).normal(size=values.shape[1])
    (genes := cohort.path("genes.txt")).write_text(f"{first}\n{second}\n")
    run = cohort.run("--genes", genes, "--method=ls,enet", "--maf=0.1", "--window=50000", "--folds=3", cv=True)
    ebtwas("report", run)
    page = (run / "report.html").read_text()
    assert "1 of 2 genes have weights</strong> by <code>ls" in page
    assert all(words in page for words in ("at least 0.1", "within 50 kb", "3-fold", "2 covariates", "Chakraborty"))
    assert ebtwas("cv", run).stdout.startswith("The mean cross-validated r2 is 0.")
    assert set(DESCRIPTIONS) == set(METHODS)
