"""`--borrow` through the commands: a lab of two tissues, and a consortium of other donors and tissues."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ebtwas, read_dosages, refused, shell, table, weights

from ebtwas.stats import methods
from ebtwas.store.manifest import open_run
from ebtwas.train.cohort import cohort_of
from ebtwas.train.transfer import load_transfer

pytestmark = pytest.mark.slow

N_LAB = 70
LAB_TISSUES = ("Tissue_01", "Tissue_02")


class World:
    def __init__(self, folder):
        self.folder = folder
        self.cohort = folder / "cohort"
        sizes = ["--donors=500", "--tissues=5", "--genes=20", "--snps-per-gene=40", "--gwas-donors=10"]
        ebtwas("simulate", "--out", self.cohort, *sizes, "--seed=5")
        self.genotypes = self.cohort / "genotypes.vcf.gz"
        self.dosage = read_dosages(self.genotypes)
        self.donors = list(self.dosage.columns[:N_LAB])
        for path in (self.cohort / "expression").iterdir():
            in_lab = path.name.startswith(LAB_TISSUES)
            values = pd.read_csv(path, sep="\t")
            others = [name for name in values.columns[4:] if (name in self.donors) != in_lab]
            target = folder / ("lab" if in_lab else "consortium")
            target.mkdir(exist_ok=True)
            values.drop(columns=others).to_csv(target / path.name, sep="\t", index=False)
        self.lab = [f"--genotypes={self.genotypes}", f"--expression={folder / 'lab'}"]
        self.outside = folder / "outside"
        self.tsv = folder / "outside.tsv"
        consortium = [f"--genotypes={self.genotypes}", f"--expression={folder / 'consortium'}"]
        ebtwas("run", *consortium, "--preset=finemap", "--folds=2", "--out", self.outside)
        ebtwas("export", self.outside, "--out", self.tsv)
        (folder / "outside.models.tsv").unlink()  # so that it states no r2, as its edited copies do not
        self.alone = self.run(folder / "alone", "--preset=finemap")
        self.borrowing = self.run(folder / "borrowing", "--borrow", self.tsv)

    def run(self, out, *options):
        self.log = ebtwas("run", *self.lab, "--no-cv", "--out", out, *options).stderr
        return out

    def refusal(self, out, *options):
        return refused("run", *self.lab, "--no-cv", "--out", out, *options)

    def edited(self, path, change):
        change(pd.read_csv(self.tsv, sep="\t", dtype={"chrom": str})).to_csv(path, sep="\t", index=False)
        return path

    def predictions(self, rows):
        """In the consortium's donors, whom the lab has not seen."""
        wide = rows.pivot(index=["gene_id", "tissue"], columns="variant_id", values="weight").fillna(0)
        values = wide @ self.dosage.loc[wide.columns].drop(columns=self.donors)
        return values.sub(values.mean(axis=1), axis=0)

    def distance(self, rows, expected_rows):
        """The squared difference of two sets of models, as a share of the second's variance."""
        expected = self.predictions(expected_rows)
        difference = self.predictions(rows).sub(expected, fill_value=0)
        return np.square(difference).sum().sum() / np.square(expected).sum().sum()


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return World(tmp_path_factory.mktemp("borrowing"))


def test_borrowing_comes_closer_to_the_true_effects(world):
    truth = pd.read_csv(world.cohort / "truth/effects.tsv", sep="\t").query("tissue in @LAB_TISSUES")
    alone, borrowing = (world.distance(table(run, "weights"), truth) for run in (world.alone, world.borrowing))
    assert borrowing < 0.75 * alone
    assert table(world.borrowing, "carry_over").used.all()
    modelled = weights(world.borrowing, "finemap").index.droplevel("pos").unique()
    support = table(world.borrowing, "support").set_index(["gene_id", "tissue"])
    assert support.index.isin(modelled).all() and support.own_share.between(0, 1).all() and len(support) > 10
    assert not list(world.alone.glob("support*")) and not list(world.alone.glob("carry*"))


@pytest.mark.parametrize(("kind", "tolerance"), [("run", 0.02), ("predictdb", 0.02), ("fusion", 0.05)])
def test_every_kind_of_models_gives_the_same_predictions(world, tmp_path, kind, tolerance):
    """They differ a little from the table, which states no r2."""
    models = world.outside
    if kind != "run":
        models = tmp_path / kind
        ebtwas("export", world.outside, "--format", kind, "--rsid-map", world.cohort / "rsids.tsv", "--out", models)
    run = world.run(tmp_path / "lab", "--borrow", models)
    assert world.distance(table(run, "weights"), table(world.borrowing, "weights")) < tolerance
    assert ("does not show who trained it" in world.log) == (kind != "run")


def test_units_swapped_alleles_and_several_files_change_nothing(world, tmp_path):
    def part(tissues, factor):
        def change(rows):
            rows = rows[rows.tissue.isin(tissues)]
            return rows.assign(weight=-factor * rows.weight, ref=rows.alt, alt=rows.ref)

        return world.edited(tmp_path / f"{factor}.tsv", change)

    first, second = part(["Tissue_03"], 1000), part(["Tissue_04", "Tissue_05"], 0.01)
    run = world.run(tmp_path / "lab", "--borrow", first, "--borrow", second)
    assert world.distance(table(run, "weights"), table(world.borrowing, "weights")) < 1e-4


def test_a_gene_without_an_outside_model_is_fitted_as_before(world, tmp_path):
    before = weights(world.alone, "finemap")
    gene = table(world.borrowing, "support").query("gene_id in @before.index.levels[0]").gene_id.iloc[0]
    run = world.run(tmp_path / "lab", "--borrow", world.edited(tmp_path / "w.tsv", lambda w: w[w.gene_id != gene]))
    assert weights(run, "finemap")[gene].equals(before[gene])
    assert not weights(world.borrowing, "finemap")[gene].equals(before[gene])


def test_models_that_predict_backwards_get_no_say(world, tmp_path):
    backwards = world.edited(tmp_path / "w.tsv", lambda rows: rows.assign(weight=-rows.weight))
    run = world.run(tmp_path / "lab", "--borrow", backwards)
    assert "nothing is borrowed" in world.log and not table(run, "carry_over").used.any()
    pd.testing.assert_frame_equal(table(run, "weights"), table(world.alone, "weights"))
    ebtwas("report", run)
    assert "0 of 3 outside tissues" in (run / "report.html").read_text()
    assert "may count the wrong allele" in world.log


def test_models_that_rest_on_filtered_variants_are_named(world, tmp_path):
    world.run(tmp_path / "all", "--borrow", world.tsv, "--maf=0")
    assert "rests mostly" not in world.log
    world.run(tmp_path / "common", "--borrow", world.tsv, "--maf=0.3")
    assert "rests mostly on variants which the run does not keep" in world.log


def test_a_folders_unread_subfolders_are_named(world, tmp_path):
    ebtwas("export", world.outside, "--format=predictdb", "--out", tmp_path / "models")
    shutil.copytree(tmp_path / "models", tmp_path / "more")
    (tmp_path / "more").rename(tmp_path / "models/more")
    world.run(tmp_path / "run", "--borrow", tmp_path / "models")
    assert "those in more are not read" in world.log


def test_genes_match_by_symbol_through_an_annotation(world, tmp_path):
    renamed = world.edited(tmp_path / "w.tsv", lambda rows: rows.assign(gene_id="SYM" + rows.gene_id))
    assert "an --annotation" in world.refusal(tmp_path / "lab", "--borrow", renamed)
    genes = table(world.alone, "genes")[["gene_id", "chrom", "start", "end"]]
    genes.assign(gene_name="SYM" + genes.gene_id).to_csv(tmp_path / "genes.tsv", sep="\t", index=False)
    run = world.run(tmp_path / "lab", "--borrow", renamed, "--annotation", tmp_path / "genes.tsv")
    assert "outside genes match by symbol" in world.log
    pd.testing.assert_frame_equal(table(run, "weights"), table(world.borrowing, "weights"))


def test_no_fold_learns_from_its_held_out_donors(world, tmp_path, monkeypatch):
    seen = []

    def spy(method, data, options, fit=methods.Method.fit):
        estimate = fit(method, data, options)
        seen.append((data.design.train.tobytes(), estimate.weights.tobytes()))
        return estimate

    monkeypatch.setattr(methods.Method, "fit", spy)
    expression = shutil.copytree(world.folder / "lab", tmp_path / "expression")
    results = []
    for name in ("before", "after"):
        seen.clear()
        options = ["--expression", expression, "--borrow", world.tsv, "--folds=2", "--out", tmp_path / name]
        ebtwas("run", world.lab[0], *options)
        run = open_run(tmp_path / name)
        train = cohort_of(run).design_without(0).train
        fitted = [values for mask, values in seen if mask == train.tobytes()]
        results.append((fitted, load_transfer(run, 0), load_transfer(run, 1)))
        held_out = np.array(run.record("expression")["donors"])[~train.any(axis=0)]
        for path in expression.iterdir():
            values = pd.read_csv(path, sep="\t")
            values.loc[:, values.columns.isin(held_out)] *= -3
            values.to_csv(path, sep="\t", index=False)
    (before, own_before, other_before), (after, own_after, other_after) = results
    assert len(before) > 15 and before == after and own_before.scale.any()
    assert (own_before.shares == own_after.shares).all() and (other_before.evidence != other_after.evidence).all()


def test_shards_equal_one_process_and_the_gain_is_printed_and_reported(world, tmp_path):
    options = [*world.lab, "--borrow", world.tsv, "--folds=3", "--method=finemap,finemap-alone"]
    printed = ebtwas("run", *options, "--out", whole := tmp_path / "whole").stdout
    assert "Borrowing from external models and any other tissues helps" in printed
    ebtwas("ingest", *options, "--out", run := tmp_path / "shards")
    for command in ("filter", "prior"):
        ebtwas(command, run)
    for shard in ("2/2", "1/2"):
        for stage in ("assign", "ols", "fit", "cv"):
            ebtwas(stage, run, "--shard", shard)
    ebtwas("merge", run)
    for name in ("weights", "scores", "support", "carry_over"):
        pd.testing.assert_frame_equal(table(run, name), table(whole, name), check_exact=True)
    shutil.rmtree(run / "work")
    ebtwas("report", run)
    page = (run / "report.html").read_text()
    assert "3 of 3 outside tissues" in page and table(run, "support").gene_id.iloc[-1] in page


def test_the_outside_models_are_part_of_the_key(world, tmp_path):
    models = shutil.copy(world.tsv, tmp_path / "w.tsv")
    run = world.run(tmp_path / "lab", "--borrow", models)
    world.edited(models, lambda rows: rows[rows.tissue != "Tissue_03"])
    assert str(models) in ebtwas("status", run).stdout
    world.run(run, "--borrow", models)
    assert set(table(run, "carry_over").outside_tissue) == {"Tissue_04", "Tissue_05"}
    assert not table(run, "weights").equals(table(world.borrowing, "weights"))
    world.run(run, "--preset=finemap")
    assert table(run, "weights").equals(table(world.alone, "weights")) and not list(run.glob("support*"))
    world.run(run, "--borrow", world.tsv)
    assert table(run, "weights").equals(table(world.borrowing, "weights")) and "fit: 1/" not in world.log


def test_the_scores_beside_a_table_are_used_and_are_part_of_the_key(world, tmp_path):
    ebtwas("export", world.outside, "--out", models := tmp_path / "w.tsv")
    run = world.run(tmp_path / "lab", "--borrow", models)
    assert not table(run, "weights").equals(table(world.borrowing, "weights"))
    (tmp_path / "w.models.tsv").unlink()
    assert str(models) in ebtwas("status", run).stdout
    assert table(world.run(run, "--borrow", models), "weights").equals(table(world.borrowing, "weights"))


def test_models_that_have_seen_the_labs_donors_are_refused(world, tmp_path):
    assert f"was trained on {N_LAB} of the {N_LAB} donors" in world.refusal(tmp_path / "a", "--borrow", world.alone)
    assert not (tmp_path / "a").exists()


def test_the_same_people_under_other_ids_show_in_their_genotypes(tmp_path):
    sizes = ["--donors=60", "--tissues=1", "--genes=80", "--snps-per-gene=20", "--gwas-donors=10"]
    ebtwas("simulate", "--out", tmp_path / "cohort", *sizes)
    [bed] = (tmp_path / "cohort/expression").iterdir()
    vcf = tmp_path / "cohort/genotypes.vcf.gz"
    values = pd.read_csv(bed, sep="\t")
    where, donors = list(values.columns[:4]), list(values.columns[4:])
    values[where + donors[:32]].to_csv(tmp_path / "theirs.bed", sep="\t", index=False)
    ebtwas("run", "--genotypes", vcf, "--expression", tmp_path / "theirs.bed", "--no-cv", "--out", tmp_path / "theirs")

    ours = values[where + donors[30:]].rename(columns={donor: f"new{donor}" for donor in donors})
    ours.to_csv(tmp_path / "ours.bed", sep="\t", index=False)
    text = shell("gzip", "-dc", vcf).stdout
    (tmp_path / "ours.vcf").write_text(text.replace("\t".join(donors), "\t".join(f"new{donor}" for donor in donors)))
    inputs = ["--genotypes", tmp_path / "ours.vcf", "--expression", tmp_path / "ours.bed"]
    message = refused("run", *inputs, "--borrow", tmp_path / "theirs", "--out", tmp_path / "ours")
    assert "on 2 of the 30 donors, as their genotypes show" in message and f"new{donors[30]} is {donors[30]}" in message


def test_borrow_needs_finemap_and_existing_models(world, tmp_path):
    assert "part of method finemap" in world.refusal(tmp_path / "lab", "--borrow", world.tsv, "--preset=stepwise")
    assert "absent.db does not exist" in world.refusal(tmp_path / "lab", "--borrow", tmp_path / "absent.db")
