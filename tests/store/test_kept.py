"""Finished work is never lost, and never mixed with other work."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from helpers import Cohort, assert_same_results, ebtwas, flags, refused, table

from ebtwas import __version__, settings
from ebtwas.schedule import runner
from ebtwas.stats.methods import METHODS
from ebtwas.store import parquet

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    cohort = Cohort(tmp_path_factory.mktemp("original"))
    inputs = cohort.write()
    return cohort.run("--preset=finemap", "--folds=3", inputs=inputs, out=cohort.folder / "run", cv=True), [
        *flags(inputs),
        "--folds=3",
    ]


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run")


@pytest.fixture
def computed(monkeypatch):
    """The stages and methods of every block that is computed from now on."""
    seen = set()

    def spy(run, stage, block, parts, do=runner._do_block):
        seen.update(f"{stage} {part}".strip() for part in parts)
        do(run, stage, block, parts)

    monkeypatch.setattr(runner, "_do_block", spy)
    return seen


def contents(folder, pattern="*.parquet"):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob(pattern) if path.is_file()}


@pytest.mark.parametrize("command", ["cv --seed=1", "ols --pooled-variance", "assign --max-snps=5"])
def test_settings_that_finemap_does_not_read_leave_its_weights(run, command):
    before = contents(run, "[wgfih]*.parquet")
    ebtwas(command.split()[0], run, command.split()[1])
    assert contents(run, "[wgfih]*.parquet") == before and len(before) >= 4
    ebtwas("export", run, "--out", run.parent / "weights.tsv")


@pytest.mark.parametrize("away", ["fit", "cv", "run"])
def test_another_method_deletes_nothing_and_going_back_computes_nothing(original, run, computed, away):
    tables, work = contents(run), contents(run, "work/*/*")
    command = ["run", *original[1], "--out", run] if away == "run" else [away, run]
    log = ebtwas(*command, *["--method=ls"] * (away != "run")).stderr
    published = set(table(run, "scores" if away == "cv" else "weights").method)
    assert published == ({"ls", "ols"} if away == "run" else {"ls"})
    assert "withdrawn: " in log and f"ebtwas restore {run} 1" in log
    assert work.items() <= contents(run, "work/*/*").items()
    computed.clear()
    ebtwas(*command, "--preset=finemap" if away == "run" else "--method=finemap")
    assert contents(run) == tables and not computed


def test_the_advice_of_export_adds_one_method_and_computes_it_alone(original, run, computed):
    advice = refused("export", run, "--method=ls", "--out", run.parent / "w.tsv").split("`")[1]
    ebtwas(*advice.split()[1:])
    ebtwas("cv", run)
    assert computed == {"fit ls", "cv ls"}
    ebtwas("run", *original[1], "--out", run.parent / "fresh", "--method=finemap,ls")
    assert_same_results(run, run.parent / "fresh")


@pytest.mark.parametrize("option", ["--snp-list", "--genes", "--gene-snps"])
@pytest.mark.parametrize("command", ["run", "ingest", "stage"])
def test_a_list_that_matches_nothing_changes_nothing(original, run, option, command):
    (listed := run.parent / "list.txt").write_text("nothing\tnowhere\n")
    before = contents(run, "*")
    stage = ["filter" if option == "--snp-list" else "assign", run]
    refused(*(stage if command == "stage" else [command, *original[1], "--out", run]), option, listed)
    assert contents(run, "*") == before


def test_faulty_genotypes_change_nothing(original, run):
    (broken := run.parent / "broken.vcf").write_text(Cohort(run.parent).vcf()[:-30])
    before = contents(run, "*")
    assert "fields" in refused("ingest", *original[1][1:], "--genotypes", broken, "--out", run)
    assert contents(run, "*") == before


def test_a_list_counts_by_its_content_and_can_be_unset(run):
    tables, genes = contents(run), list(table(run, "genes").gene_id)
    for gene in genes[:2]:
        (listed := run.parent / "genes.txt").write_text(gene)
        ebtwas("assign", run, "--genes", listed)
        ebtwas("fit", run)
        assert set(table(run, "weights").gene_id) == {gene}
    listed.unlink()
    assert "republished" in ebtwas("assign", run, "--no-genes").stderr and contents(run) == tables
    assert "both" in refused("assign", run, "--no-genes", "--genes=x")
    (config := run.parent / "unset.toml").write_text("genes = false")
    assert settings.resolve({}, config, settings.Settings(genes="x")).genes is None


@pytest.mark.parametrize(
    ("options", "redone"),
    [
        ([], set()),
        (["--folds=2"], {"cv finemap", "cv ls"}),
        (["--seed=1"], {"cv finemap", "cv ls"}),
        (["--folds-by=tissue"], {"cv finemap", "cv ls"}),
        (["--max-weights=1"], {"fit finemap", "cv finemap"}),
        (["--pooled-variance"], {"ols", "fit ls", "cv ls"}),
        (["--selection=window"], {"assign", "ols", "fit ls", "cv ls"}),
        (["--maf=0.3"], {"assign", "ols", "heritability", "fit finemap", "fit ls", "cv finemap", "cv ls"}),
    ],
)
def test_a_change_redoes_what_it_affects_and_equals_a_fresh_run(original, run, computed, options, redone):
    command = ["run", *original[1], "--method=finemap,ls"]
    ebtwas(*command, "--out", run)
    computed.clear()
    ebtwas(*command, *options, "--out", run)
    assert computed == redone
    ebtwas(*command, *options, "--out", run.parent / "fresh")
    assert_same_results(run, run.parent / "fresh")


def test_restore_returns_to_inputs_that_were_overwritten(cohort):
    inputs = cohort.write()
    ebtwas("report", run := cohort.run(inputs=inputs, cv=True))
    before = contents(run, "*")
    cohort.expression["T1"] *= -1
    shutil.copy(cohort.write()["expression"] / "T1.v8.bed", inputs["expression"])
    assert "T1.v8.bed has changed" in ebtwas("status", run).stdout
    cohort.run(inputs=inputs, out=run, cv=True)
    assert "other input files" in cohort.log and not (run / "report.html").exists()
    assert_same_results(run, cohort.run(inputs=inputs, cv=True))
    ebtwas("restore", run)
    assert contents(run, "*") == before and "no such" in refused("restore", run, 9)


def test_a_changed_default_is_another_setting(original, run, monkeypatch):
    monkeypatch.setitem(settings.PRESETS, "finemap", settings.PRESETS["finemap"] | {"window": 1000})
    monkeypatch.setattr(settings.FIELDS["window"], "default", 1000)
    ebtwas("run", *original[1], "--preset=finemap", "--out", run)
    assert 5_001_000 in set(table(original[0], "weights").pos) - set(table(run, "weights").pos)


def upgrade(monkeypatch):
    monkeypatch.setitem(METHODS, "finemap", replace(METHODS["finemap"], revision=99))
    monkeypatch.setitem(parquet.VERSION_STAMP, "ebtwas.version", "9.9")


def made_by(run, name):
    return pq.read_schema(run / f"{name}.parquet").metadata[b"ebtwas.version"].decode()


def test_stored_results_export_as_they_are_and_a_new_revision_redoes_its_method(original, run, computed, monkeypatch):
    upgrade(monkeypatch)
    ebtwas("export", run, "--out", run.parent / "w.tsv", "--min-r2=0")
    assert made_by(run, "weights") == __version__ and "code differs" in ebtwas("status", run).stdout
    ebtwas("cv", run)
    assert "needs cross-validation" in refused("export", run, "--out", run.parent / "w.tsv", "--min-r2=0")
    ebtwas("run", *original[1], "--preset=finemap", "--out", run)
    assert computed == {"fit finemap", "cv finemap"}
    assert [made_by(run, name) for name in ("weights", "scores", "ols")] == ["9.9", "9.9", __version__]


def test_merge_refuses_shards_of_two_revisions(run, monkeypatch):
    ebtwas("fit", run, "--shard=1/2", "--max-weights=2")
    upgrade(monkeypatch)
    ebtwas("fit", run, "--shard=2/2")
    assert "stale shards 1 of 2" in refused("merge", run) and not (run / "weights.parquet").exists()


def test_status_lists_what_is_kept_and_clean_deletes_only_what_is_not_in_use(run, computed):
    ebtwas("fit", run, "--method=ls")
    [kept] = run.glob("work/fit-finemap-*")
    [line] = [line for line in ebtwas("status", run).stdout.splitlines() if kept.name in line]
    assert f" {sum(path.stat().st_size for path in kept.iterdir()) / 1e3:.1f} kB  not in use" in line
    assert kept.name in ebtwas("clean", run, "--dry-run").stdout and kept.exists()
    tables = contents(run)
    ebtwas("clean", run)
    assert not kept.exists() and contents(run) == tables and "not in use" not in ebtwas("status", run).stdout
    computed.clear()
    ebtwas("fit", run, "--method=ls,ols")
    assert computed == {"fit ols"}


def test_a_read_only_copy_without_work_serves_all_that_needs_no_genotypes(original, run, tmp_path, monkeypatch):
    shutil.rmtree(run / "work")
    run.chmod(0o555)
    before = contents(run, "**/*")
    assert not any(b"GTEX-0" in content for content in before.values())
    results = []
    for source in (original[0], run):
        (out := tmp_path / f"out-{len(results)}").mkdir()
        ebtwas("export", source, "--out", out / "weights.tsv", "--max-pval=0.5")
        ebtwas("predict", source, original[1][0], "--out", out / "predicted.tsv")
        ebtwas("report", source, "--out", out / "report.html")
        ebtwas("report", source, "--gene=ENSG00000000000", "--out", out / "gene.png")
        results.append(contents(out, "[!.]*"))
    # The sample checks and the marginal associations of the locus plot need the donors' data.
    pages = [re.sub(rb"(?s)<h2>Sample checks.*?(?=<h2>)|\n", b"", files.pop(Path("report.html"))) for files in results]
    assert pages[0] == pages[1] and all(files.pop(Path("gene.png")).startswith(b"\x89PNG") for files in results)
    assert results[0] == results[1] and len(results[0]) == 5
    monkeypatch.chdir(tmp_path)
    ebtwas("report", run)
    assert "90 donors" in (tmp_path / "run.report.html").read_text()
    assert ebtwas("status", run).stdout.count(" done") == 7 and "finemap" in ebtwas("merge", run).stdout
    assert "training data" in refused("export", run, "--format=predictdb", "--out", tmp_path / "db")
    assert "training data" in refused("fit", run, "--method=ls")
    assert contents(run, "**/*") == before
