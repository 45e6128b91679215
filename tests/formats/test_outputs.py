"""The rule for outputs, on its own and through every command that has --out."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, ebtwas, flags, refused
from hypothesis import given
from hypothesis import strategies as st
from typer.main import get_command

from ebtwas.cli.main import app
from ebtwas.errors import InputError
from ebtwas.formats import atomic
from ebtwas.formats.outputs import is_whole, output_file, output_folder, write_output


def publish(out, files, inputs=(), midway=None):
    with output_folder(out, "test", inputs) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
        if midway:
            out.mkdir(exist_ok=True)
            (out / midway).write_text("mine")


def visible(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {str(path.relative_to(folder)): path.read_text() for path in files}


def test_a_result_takes_the_place_of_the_earlier_one_in_the_same_folder(tmp_path):
    publish(out := tmp_path / "out", {"a": "1", "loci/1": "1", "loci/2": "1"})
    (out / "loci/notes").write_text("mine")
    inode = out.stat().st_ino
    publish(out, {"a": "2", "loci/1": "2"}, midway="b")
    assert visible(out) == {"a": "2", "loci/1": "2", "loci/notes": "mine", "b": "mine"}
    assert out.stat().st_ino == inode and is_whole(out, "test") and not list(tmp_path.rglob("*-tmp"))


def test_an_edit_or_an_input_is_refused_before_the_work(tmp_path):
    publish(out := tmp_path / "out", {"a": "1"})
    with pytest.raises(InputError, match="is an input"), output_folder(out, "test", [out / "a"]):
        pytest.fail("the work began")
    times = (out / "a").stat().st_atime_ns, (out / "a").stat().st_mtime_ns
    (out / "a").write_text("2")
    os.utime(out / "a", ns=times)
    with pytest.raises(InputError, match="changed since: a"), output_folder(out, "test"):
        pytest.fail("the work began")
    with pytest.raises(InputError, match="cannot be written"), output_folder(out / "a/below", "test"):
        pytest.fail("the work began")


def test_an_input_under_another_name_and_a_linked_folder_are_left_alone(tmp_path):
    publish(out := tmp_path / "out", {"a": "1", "loci/1": "1"})
    os.link(out / "a", tmp_path / "same")
    with pytest.raises(InputError, match="is an input"):
        publish(out, {}, inputs=[tmp_path / "same"])
    (out / "loci").rename(tmp_path / "kept")
    (out / "loci").symlink_to(tmp_path / "kept")
    with pytest.raises(InputError, match="loci/1"):
        publish(out, {})


def test_an_edited_table_of_a_run_outlives_reruns_and_clean(cohort):
    run = cohort.run()
    for note in "ab":
        pd.read_parquet(run / "weights.parquet").assign(note=note).to_parquet(run / "weights.parquet")
        assert "kept as weights.parquet.earlier-" in ebtwas("fit", run).stderr
    ebtwas("clean", run)
    assert [pd.read_parquet(path).note[0] for path in sorted(run.glob("*.earlier-*"))] == ["a", "b"]


@pytest.mark.parametrize("is_new", [True, False])
def test_results_that_cannot_be_published_are_kept(tmp_path, is_new):
    if not is_new:
        publish(tmp_path / "out", {"a": "1", "b": "1"})
    with pytest.raises(InputError, match="finished results are in") as error:
        publish(tmp_path / "out", {"a": "2", "b": "2"}, midway="b")
    assert visible(Path(str(error.value).rpartition(" in ")[2][:-1])) == {"a": "2", "b": "2"}
    assert (tmp_path / "out/b").read_text() == "mine"


def test_a_failure_halfway_through_publishing_keeps_the_results_together(tmp_path, monkeypatch):
    def rename(source, target, real=Path.rename):
        if Path(target) == tmp_path / "b":
            raise OSError(errno.EIO, "Input/output error")
        return real(source, target)

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(InputError, match="Input/output error"):
        publish(tmp_path, {"a": "1", "b": "1"})
    assert visible(next(tmp_path.glob("ebtwas-finished-*"))) == {"a": "1", "b": "1"} and not is_whole(tmp_path, "test")


def test_the_results_of_version_0_3_are_known_as_ours(tmp_path):
    for name in ("a", ".ebtwas-test.txt"):
        (tmp_path / name).write_text("a\n")
    edited = shutil.copytree(tmp_path, tmp_path / ".edited")
    os.utime(edited / "a", (2e9, 2e9))
    with pytest.raises(InputError, match="changed since"):
        publish(edited, {"b": "2"})
    publish(tmp_path, {"b": "2"})
    assert not (tmp_path / "a").exists()
    (table := tmp_path / "c.tsv").write_text(old := "method\tresponse\tpredictor\n")
    write_output(table, "new")
    assert table.read_text() == "new" and (tmp_path / "c.tsv.earlier-1").read_text() == old


@given(st.text(st.characters(exclude_characters="/\0", exclude_categories=["Cs"]), min_size=3, max_size=60))
def test_a_single_file_of_any_name_is_replaced_until_it_is_edited(tmp_path_factory, name):
    path = tmp_path_factory.mktemp("out") / name
    for text in "12":
        write_output(path, text)
    assert path.read_text() == "2"
    path.write_text("mine")
    with pytest.raises(InputError, match="left alone"), output_file(path):
        pytest.fail("the work began")


def test_only_a_dead_process_of_our_own_space_loses_its_temporary_files(tmp_path, monkeypatch):
    script = "import sys, pathlib, ebtwas.formats.atomic as a; a.temporary_beside(pathlib.Path(sys.argv[1])).touch()"
    subprocess.run([sys.executable, "-c", script, tmp_path / "dead"], check=True)
    (alive := atomic.temporary_beside(tmp_path / "alive")).touch()
    with monkeypatch.context() as patch:
        patch.setattr(atomic, "_process_space", lambda: "another-container")
        atomic.sweep(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    atomic.sweep(tmp_path)
    assert list(tmp_path.iterdir()) == [alive]


@pytest.mark.parametrize("name", ["file:a", "s3:b", "~", "k=v [1]*?#%20", "é" * 120, "/".join(["x" * 200] * 3)])
def test_a_path_is_local_whatever_its_characters(tmp_path, monkeypatch, name):
    cohort = Cohort(tmp_path, n_tissues=1)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Path(name).mkdir(parents=True)
    inputs = {key: Path(shutil.move(path, name)) for key, path in cohort.write().items()}
    cohort.run(inputs=inputs, out=f"{name}/run")
    for _ in range(2):
        ebtwas("export", f"{name}/run", "--format=predictdb", "--out", f"{name}/db")
    for models in ("run", "db"):
        ebtwas("predict", f"{name}/{models}", "--genotypes", inputs["genotypes"], "--out", f"{name}/{models}.tsv")
    ours, exported = (pd.read_csv(tmp_path / name / f"{models}.tsv", sep="\t") for models in ("run", "db"))
    np.testing.assert_allclose(ours.predicted, exported.predicted, atol=1e-8)
    assert len(ours) and not (tmp_path / "home/run").exists()


@pytest.fixture(scope="module")
def commands(simulated, simulated_run, tmp_path_factory):
    """By command line: the ending of its --out, and a file that it writes there if that is a folder."""
    folder = tmp_path_factory.mktemp("inputs")
    cohort = Cohort(folder, n_tissues=1)
    inputs = cohort.write()
    cohort.dosage.T.to_csv(folder / "x.tsv", sep="\t", index_label="id")
    cohort.expression["T0"].T.to_csv(folder / "y.tsv", sep="\t", index_label="id")
    summary = {"gene_id": "G", "tissue": "T", "variant_id": cohort.sites.id[:6], "beta": 0.1, "se": 0.1, "n": 90}
    pd.DataFrame(summary).to_csv(folder / "summary.tsv", sep="\t", index=False)
    (folder / "traits.tsv").write_text(f"trait\tgwas\nA\t{simulated}/gwas/gwas.tsv\n")
    shutil.copy(simulated_run / "scores.parquet", folder / "donor.parquet")
    run, genotypes = simulated_run, f"--genotypes={simulated}/genotypes.vcf.gz"
    testing = [run, "--no-loci", f"--rsid-map={simulated}/rsids.tsv"]
    gene = pd.read_parquet(run / "weights.parquet").gene_id[0]
    return {
        "run": ([*flags(inputs), "--no-cv"], "", "manifest.json"),
        "ingest": (flags(inputs), "", "manifest.json"),
        "associate": ([*testing, f"--gwas={simulated}/gwas/gwas.tsv"], "", "genes.tsv"),
        "associate --traits": ([*testing, f"--traits={folder}/traits.tsv"], "", "traits.tsv"),
        "eqtl": ([run], "", "egenes.tsv"),
        "export": ([run], ".tsv", ""),
        "export --format": ([run, "--format=predictdb"], "", "README.txt"),
        "predict": ([run, genotypes], "", "coverage.tsv"),
        "predict --table": ([run, genotypes], ".tsv", ""),
        "report": ([run], ".html", ""),
        "report --gene": ([run, f"--gene={gene}"], ".png", ""),
        "regress": ([folder / "x.tsv", folder / "y.tsv"], ".tsv", ""),
        "fit-summary": ([f"--summary={folder}/summary.tsv", f"--genotypes={inputs['genotypes']}"], "", "genes.tsv"),
        "simulate": (["--donors=40", "--genes=2", "--gwas-donors=20"], "", "rsids.tsv"),
        "demo": (["--jobs=1"], "", "weights.tsv"),
        "study covariance": (["covariance", "--quick", "--jobs=1"], "", "shrinkage_rule.tsv"),
        "study gtex-table": (["gtex-table", run, folder / "donor.parquet"], ".tsv", ""),
    }


def test_no_command_with_an_out_is_left_out_below(commands):
    """The other studies write through the same two functions as these do."""
    with_out = {name for name, command in get_command(app).commands.items() for p in command.params if p.name == "out"}
    assert with_out | {"study"} == {line.split()[0] for line in commands}


@pytest.mark.slow
@pytest.mark.parametrize("fails", [False, True])
def test_every_command_leaves_the_users_files(commands, tmp_path, monkeypatch, fails):
    for number, (line, (arguments, ending, ours)) in enumerate(commands.items()):
        command = [line.split()[0], *arguments, "--out"]
        taken = tmp_path / f"taken-{number}{ending}"
        (taken / ours).parent.mkdir(exist_ok=True)
        (taken / ours).write_text("mine")
        refused(*command, taken)
        assert (taken / ours).read_text() == "mine", line

        out = tmp_path / f"out-{number}{ending}"
        midway = out if ending else out / "midway.txt"
        if not ending:
            out.mkdir()
            (out / ".before").write_text("mine")

        def save_midway(descriptor, midway=midway):
            """Every command makes a file lasting at some point, before that file is published."""
            if not midway.exists():
                midway.write_text("mine")
                if fails:
                    raise InputError("failed")

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", save_midway)
            if fails or ending:
                assert ("failed" if fails else "finished results are in") in refused(*command, out), line
            else:
                ebtwas(*command, out)
                assert (out / ours).stat().st_size, line
        assert midway.read_text() == "mine" and (ending or (out / ".before").read_text() == "mine"), line
        assert not list(tmp_path.rglob("*-tmp")), line
