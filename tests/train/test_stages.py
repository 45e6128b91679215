"""The stages against regressions written out by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, Cohort, assert_same, ebtwas, flags, naive_ls, refused, table, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ebtwas.settings import METHOD_NAMES, resolve
from ebtwas.stats import methods
from ebtwas.store.blocks import Gene
from ebtwas.store.manifest import open_run
from ebtwas.studies.accuracy import recovered
from ebtwas.train import plan
from ebtwas.train.donor_cohort import DonorCohort as Loaded
from ebtwas.train.prior import load_prior, spread

GENE = "ENSG00000000000.4"


def least_squares(x, known, y):
    design = np.column_stack([x, known])
    solution = np.linalg.lstsq(design, y)[0]
    dof = len(y) - design.shape[1]
    variance = ((y - design @ solution) ** 2).sum() / dof
    return solution, np.sqrt(variance * np.linalg.inv(design.T @ design).diagonal()), variance, dof


def stouffer_p(cohort, gene, donors=None):
    z = []
    for tissue in cohort.expression:
        _, x, known, y = cohort.regression(gene, tissue, donors)
        fits = [least_squares(snp, known, y) for snp in x.T]
        z.append([stats.norm.isf(stats.t.sf(effect[0] / se[0], dof)) for effect, se, _, dof in fits])
    return 2 * stats.norm.sf(np.abs(np.sum(z, axis=0)) / np.sqrt(len(z)))


def test_ols_equals_a_regression_with_covariates_and_scattered_gaps(cohort):
    cohort.expression["T1"].iloc[0, [3, 8, 20]] = np.nan
    run = cohort.run("--selection=window")
    rows = table(run, "ols")
    assert len(rows) == 3 * 4 * 6
    for (gene, tissue), part in rows.groupby(["gene_id", "tissue"]):
        _, x, known, y = cohort.regression(gene, tissue)
        effect, se, variance, _ = least_squares(x, known, y)
        np.testing.assert_allclose(part[["effect", "se"]].T, [effect[:6], se[:6]], atol=1e-9)
        np.testing.assert_allclose(weights(run, "ols")[gene, tissue], effect[:6], atol=1e-9)
        assert part.residual_variance.iloc[0] == pytest.approx(variance) and part.n_samples.iloc[0] == len(y)


@pytest.mark.parametrize("n_tissues", [1, 3, 6, 10])
def test_pooled_ls_with_equal_donors_is_the_papers_formula(tmp_path, n_tissues):
    cohort = Cohort(tmp_path, n_tissues=n_tissues, n_genes=1, uneven=False)
    cohort.covariates = {}
    fits = [least_squares(*cohort.regression(GENE, tissue)[1:]) for tissue in cohort.expression]
    x = cohort.regression(GENE, "T0")[1]
    x = x - x.mean(axis=0)
    expected = naive_ls(
        np.array([fit[0][:6] for fit in fits]), np.mean([fit[2] for fit in fits]) * np.linalg.inv(x.T @ x)
    )
    np.testing.assert_allclose(cohort.weights("--pooled-variance").unstack(), expected, atol=1e-10)


def test_marginal_z_has_the_tail_probability_of_the_t_test(cohort):
    rows = table(cohort.run("--selection=window", "--method=ols"), "weights").set_index("gene_id").loc[GENE]
    _, x, known, y = cohort.regression(GENE, "T1")
    fits = [least_squares(snp, known, y) for snp in x.T]
    expected = [stats.norm.isf(stats.t.sf(effect[0] / se[0], dof)) for effect, se, _, dof in fits]
    np.testing.assert_allclose(rows[rows.tissue == "T1"].marginal_z, expected, atol=2e-3)


def test_published_sds_are_the_standard_errors_and_the_posterior_sds(tmp_path):
    cohort = Cohort(tmp_path, n_tissues=10, n_genes=1, uneven=False)
    cohort.covariates = {}
    rows = table(cohort.run("--selection=window", "--pooled-variance"), "weights")
    fits = [least_squares(*cohort.regression(GENE, tissue)[1:]) for tissue in cohort.expression]
    x = cohort.regression(GENE, "T0")[1]
    q = np.mean([fit[2] for fit in fits]) * np.linalg.inv(np.cov(x.T) * (len(x) - 1))
    effects = np.array([fit[0][:6] for fit in fits])
    # The posterior mean is B K for one matrix K, and the posterior covariance of a row is then Q K.
    kept = np.linalg.lstsq(effects, naive_ls(effects, q))[0]
    for method, covariance in (("ols", q), ("ls", q @ kept)):
        sd = rows[rows.method == method].sd.to_numpy().reshape(10, 6)
        np.testing.assert_allclose(sd, np.tile(np.sqrt(covariance.diagonal()), (10, 1)), rtol=1e-6)


def test_published_probabilities_point_at_the_causal_snps(cohort):
    rows = table(cohort.run("--preset=finemap"), "inclusion")
    causal = rows.pos.isin(cohort.sites.pos[1::6])
    assert causal.sum() == 3 and rows.pip[causal].min() > 0.95 and (rows.pip[~causal] < 0.5).all()


def test_stouffer_selection_and_its_bounds(cohort):
    passing = {gene: stouffer_p(cohort, gene) for gene in cohort.tss}
    chosen = table(cohort.run("--selection=stouffer", "--stouffer-p=1e-4"), "snps")
    for gene, p in passing.items():
        assert list(chosen[chosen.gene_id == gene].pos) == list(cohort.regression(gene, "T0")[0][p <= 1e-4])
    assert len(chosen) > 3
    best = table(cohort.run("--selection=stouffer", "--stouffer-p=1", "--max-snps=1"), "snps")
    assert list(best.pos) == [cohort.regression(gene, "T0")[0][p.argmin()] for gene, p in passing.items()]
    genes = table(cohort.run("--selection=stouffer", "--stouffer-p=1", "--max-snps=5", "--skip-excess"), "genes")
    assert set(genes.reason) == {"more than 5 cis-SNPs passed selection"}


@pytest.mark.parametrize(("scheme", "once"), [("donor", False), ("tissue", True)])
def test_cross_validation_equals_refitting_each_fold_by_hand(cohort, scheme, once):
    cohort.expression["T2"].iloc[0, [1, 5]] = np.nan
    options = ["--selection=stouffer", "--stouffer-p=1e-4", "--folds=4", f"--folds-by={scheme}"] + [
        "--select-once"
    ] * once
    run = cohort.run(*options, cv=True)
    scores = table(run, "scores").query("method == 'ols'").set_index(["gene_id", "tissue"])
    masks = [Loaded(open_run(run)).design_without(fold).train for fold in range(open_run(run).settings.folds)]
    in_any, donors = np.any(masks, axis=0), np.array(cohort.donors)
    assert (np.sum(masks, axis=0)[in_any] == 3).all()
    assert (scheme == "donor") == all(not (mask.any(axis=0) & (in_any & ~mask).any(axis=0)).any() for mask in masks)
    for t, tissue in enumerate(cohort.expression):
        errors, nulls = [], []
        for mask in masks:
            snps = stouffer_p(cohort, GENE, None if once else donors[mask.any(axis=0)]) <= 1e-4
            _, x, known, y = cohort.regression(GENE, tissue, donors[mask[t]])
            _, new_x, new_known, new_y = cohort.regression(GENE, tissue, donors[~mask[t]])
            errors += list(
                new_y - np.column_stack([new_x[:, snps], new_known]) @ least_squares(x[:, snps], known, y)[0]
            )
            nulls += list(new_y - new_known @ np.linalg.lstsq(known, y)[0])
        row = scores.loc[GENE, tissue]
        assert (row.pmse, row.null_pmse, row.n_samples) == pytest.approx(
            (np.mean(np.square(errors)), np.mean(np.square(nulls)), len(errors))
        )


@pytest.mark.slow
def test_no_fold_sees_its_held_out_expression(cohort, monkeypatch):
    """Scrambling one fold's donors must leave that fold's prior, SNPs and weights exactly as they were."""
    names = ["finemap", "enet", "utmost", "lls", "ls"]
    seen = []

    def spy(method, data, options, fit=methods.Method.fit):
        estimate = fit(method, data, options)
        seen.append((data.design.train[0].tobytes(), estimate.weights.tobytes()))
        return estimate

    monkeypatch.setattr(methods.Method, "fit", spy)
    results = []
    for _ in range(2):
        seen.clear()
        run = open_run(cohort.run(f"--method={','.join(names)}", "--folds=3", "--inner-folds=2", cv=True))
        train = Loaded(run).design_without(0).train[0]
        results.append(
            ([w for mask, w in seen if mask == train.tobytes()], load_prior(run, 0).weights, load_prior(run, 1).weights)
        )
        for values in cohort.expression.values():
            values.loc[:, values.columns.isin(np.array(cohort.donors)[~train])] *= -3
    assert len(results[0][0]) == 3 * len(names) and results[0][0] == results[1][0]
    assert (results[0][1] == results[1][1]).all() and (results[0][2] != results[1][2]).any()


def test_folds_that_share_a_prior_are_all_left_out_of_it(cohort):
    priors = []
    for _ in range(2):
        run = open_run(cohort.run("--method=finemap", "--folds=7", cv=True))
        priors.append([np.r_[(prior := load_prior(run, fold)).weights.ravel(), prior.non_empty] for fold in range(7)])
        held_out = np.array(cohort.donors)[~Loaded(run).design_without(4).train[0]]
        for values in cohort.expression.values():
            values.loc[:, values.columns.isin(held_out)] *= -3
    assert [fold for fold in range(7) if (priors[0][fold] == priors[1][fold]).all()] == [3, 4]


def test_a_fold_that_selects_nothing_predicts_the_mean(cohort):
    run = cohort.run("--selection=stouffer", "--stouffer-p=1e-200", cv=True)
    scores = table(run, "scores")
    assert len(scores) == 24 and (scores.pmse == scores.null_pmse).all() and (scores.pval == 1).all()
    assert table(run, "weights").empty and set(table(run, "genes").status) == {"skipped"}


@pytest.mark.parametrize("preset", ["paper", "stepwise", "finemap"])
@pytest.mark.slow
def test_permuted_donors_are_rarely_significant(tmp_path, preset):
    cohort = Cohort(tmp_path, n_genes=100, n_tissues=3)
    cohort.dosage.columns = np.random.default_rng(0).permutation(cohort.donors)
    scores = table(cohort.run(f"--preset={preset}", cv=True), "scores")
    assert len(scores) >= 300 and (scores.pval < 0.05).mean() <= 0.06


def test_presets_recover_the_simulated_effects(simulated, simulated_run):
    shares = {method: recovered(simulated, part) for method, part in table(simulated_run, "weights").groupby("method")}
    assert shares["finemap"] > shares["ls"] > shares["ols"] > 0.5
    assert table(simulated_run, "inclusion").pip.between(0, 1).all()


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_degenerate_genes_get_reasons_and_stop_nothing(tmp_path, method):
    cohort = Cohort(tmp_path, n_genes=6)
    constant, empty, far, flat, partial, fine = cohort.tss
    for values in cohort.expression.values():
        values.loc[constant], values.loc[empty] = 7.3, np.nan
    cohort.tss[far] = 900_000_000
    cohort.dosage.iloc[18:24] = 1
    cohort.expression["T1"].loc[partial] = 0
    cohort.expression["T2"] = cohort.expression["T2"].drop(partial)
    cohort.dosage.loc[30_002_000, cohort.expression["T3"].columns] = 0
    run = cohort.run("--selection=window", f"--method={method}", "--folds=2", "--inner-folds=2", "--maf=0.01", cv=True)
    genes = table(run, "genes").set_index("gene_id")
    assert list(genes.status[[constant, empty, far, flat, partial, fine]]) == ["skipped"] * 4 + ["ok"] * 2
    assert "constant" in genes.reason[constant] and "window" in genes.reason[far] and "constant" in genes.reason[flat]
    fitted = weights(run, method)
    assert set(fitted[partial].index.get_level_values("tissue")) == {"T0", "T3"}
    assert 30_002_000 not in fitted[fine, "T3"]
    assert table(run, "scores").notna().all(axis=None)


def test_a_bug_is_not_swallowed_as_a_skip(cohort, monkeypatch):
    monkeypatch.setattr(methods.Method, "fit", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(np.linalg.LinAlgError):
        cohort.run()


def test_the_window_is_inclusive(cohort):
    assert list(table(cohort.run("--selection=window", "--window=1500"), "snps").pos[:4] - 5_000_000) == [
        1000,
        2000,
        3000,
        4000,
    ]
    assert list(table(cohort.run("--selection=window", "--window=1499"), "snps").pos[:3] - 5_000_000) == [
        2000,
        3000,
        5_002_000,
    ]


def test_own_gene_snp_list_and_gene_list(cohort):
    (pairs := cohort.path("pairs.csv")).write_text(f"SNP,Gene\nrs5001000,{GENE[:-2]}\nrs10000000,{GENE}\nrs7,{GENE}\n")
    run = cohort.run(f"--gene-snps={pairs}")
    assert list(table(run, "snps").variant_id) == ["rs5001000", "rs10000000"] and "1 of 3 rows" in cohort.log
    assert list(table(run, "genes").status) == ["ok", "skipped", "skipped"]
    (genes := cohort.path("genes.txt")).write_text(GENE + "\n")
    assert list(table(cohort.run(f"--genes={genes}"), "genes").reason[1:]) == ["not in the gene list"] * 2


@pytest.mark.parametrize("preset", ["paper", "stepwise", "finemap"])
@settings(max_examples=3)
@pytest.mark.slow
@given(seed=st.integers(0, 99))
def test_order_alleles_and_units_do_not_matter(tmp_path_factory, preset, seed):
    cohort, rng = Cohort(tmp_path_factory.mktemp("order"), seed=seed), np.random.default_rng(seed)
    cohort.dosage.iloc[2] = cohort.dosage.iloc[1]  # Perfect LD, so that ties must be broken.
    cohort.dosage = cohort.dosage.mask(rng.random(cohort.dosage.shape) < 0.02, -1)
    method = "finemap" if preset == "finemap" else "ls"

    def fit():
        return weights(cohort.run(f"--preset={preset}"), method)

    expected = fit()
    cohort.dosage = cohort.dosage.sample(frac=1, axis=1, random_state=seed)
    for tables in (cohort.expression, cohort.covariates):
        for tissue, values in tables.items():
            tables[tissue] = values.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    assert_same(fit(), expected, 1e-5)

    swapped = rng.random(len(cohort.sites)) < 0.5
    cohort.sites.loc[swapped, ["ref", "alt"]] = ["G", "A"]
    cohort.dosage.loc[swapped] = cohort.dosage.loc[swapped].replace({0: 2, 2: 0})
    expected[expected.index.get_level_values("pos").isin(cohort.sites.pos[swapped])] *= -1
    assert_same(fit(), expected, 1e-5)

    cohort.expression["T1"] *= 1000
    scaled = fit()
    scaled[scaled.index.get_level_values("tissue") == "T1"] /= 1000
    assert_same(scaled, expected, 1e-4)

    cohort.expression["T1"] /= 1000
    for tables in (cohort.expression, cohort.covariates):
        tables["Z"] = tables.pop("T0")
    assert_same(fit().rename({"Z": "T0"}).sort_index(), expected, 1e-4)


def test_tissue_similarity_is_matched_by_name(cohort):
    names = list(cohort.expression)
    matrix = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(4), range(4))), names, names)
    paths = [cohort.path("similarity.tsv") for _ in range(3)]
    for path, similarity in zip(paths, (matrix, matrix.iloc[[2, 0, 3, 1], ::-1], matrix.iloc[1:, 1:]), strict=True):
        similarity.to_csv(path, sep="\t")
    expected = cohort.weights(f"--tissue-similarity={paths[0]}")
    assert_same(cohort.weights(f"--tissue-similarity={paths[1]}"), expected)
    assert (expected - cohort.weights()).abs().max() > 0.01
    assert "lacks T0" in cohort.refusal(f"--tissue-similarity={paths[2]}")


def test_stages_one_by_one_equal_run_and_flags_beat_config_beats_preset(cohort):
    (config := cohort.path("c.toml")).write_text('preset = "paper"\nseed = 4\n[filter]\nmaf = 0.3\nprune-r2 = 0.5\n')
    inputs, run = cohort.write(), cohort.path("run")
    ebtwas("ingest", *flags(inputs), "--out", run, "--config", config, "--maf=0.1")
    assert "ebtwas filter" in refused("assign", run)
    ebtwas("filter", run)
    assert "ebtwas assign" in refused("fit", run)
    printed = [ebtwas(stage, run).stdout for stage in ("assign", "ols", "fit", "cv")]
    assert "mean alone" in printed[-1]
    whole = cohort.run("--preset=paper", "--maf=0.1", "--prune-r2=0.5", "--seed=4", inputs=inputs, cv=True)
    for name in ("variants", "weights", "scores", "genes"):
        pd.testing.assert_frame_equal(table(run, name), table(whole, name))
    manifest = json.loads((run / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["seed"], manifest["settings"]["selection"]) == (2, 4, "stouffer")
    assert str(inputs["genotypes"]) in manifest["inputs"]


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_shipped_configs_change_something(config):
    assert resolve({}, config) != resolve({})


@given(st.lists(st.tuples(st.integers(0, 400), st.integers(500, 6000)), min_size=1, max_size=400))
def test_a_blocks_genotypes_are_bounded(steps):
    firsts = np.cumsum([step for step, _ in steps]).tolist()
    genes = [
        {
            "gene_id": "g",
            "chrom": "1",
            "start": 0,
            "end": 0,
            "rows": [0],
            "first": first,
            "stop": first + size,
            "listed": None,
            "reason": "",
        }
        for first, (_, size) in zip(firsts, steps, strict=True)
    ]
    plan._number_blocks(genes, 50_000)
    for _, part in pd.DataFrame(genes).groupby("block"):
        assert part.stop.max() - part["first"].min() <= 1.2 * (part.stop - part["first"]).max()


def test_sets_heritability_and_the_gain_from_borrowing_are_published(cohort):
    run = cohort.run("--method=finemap,finemap-alone", "--folds=3", cv=True)
    sets = table(run, "credible_sets")
    assert list(sets.pos) == list(cohort.sites.pos[1::6]) and (sets.pip > 0.95).all() and (sets.set == 1).all()
    assert len(table(run, "heritability")) == 12 and table(run, "heritability").pval.median() < 0.01
    ratio = table(run, "scores").eval("ratio = pmse / null_pmse").groupby(["method", "gene_id"]).ratio.mean()
    change = ratio["finemap"] - ratio["finemap-alone"]
    ebtwas("report", run)
    for text in (ebtwas("cv", run).stdout, (run / "report.html").read_text()):
        assert f"{change.mean():+.4f} (SE {change.sem():.4f}" in text


def test_the_prior_takes_single_genes_from_the_whole_genome():
    genes = [Gene(f"g{at}", "1", at, at, [0], 0, 1, None, "", at // 32) for at in range(20_000)]
    assert np.diff([gene.start for block in spread(genes, 50) for gene in block.genes]).min() > 400
