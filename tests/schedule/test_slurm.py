"""`submit`, against a stand-in for sbatch and against a real SLURM."""

import json
import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import (
    COMMAND,
    ROOT,
    SHARED,
    Cohort,
    assert_same_results,
    ebtwas,
    flags,
    need,
    refused,
    rewrite,
    shell,
    table,
)

PRESETS = ("paper", "stepwise", "finemap")

# Runs each job at once, as far as its dependency allows, and logs the call and its exit status.
SBATCH = """#!/usr/bin/env python3
import json, os, subprocess, sys
options = dict((word + "=").split("=")[:2] for word in sys.argv[1:] if word.startswith("--"))
script = [word for word in sys.argv[1:] if not word.startswith("--")]
jobs = json.load(open("jobs.json")) if os.path.exists("jobs.json") else []
if "--refuse" in options:
    sys.exit("invalid partition")
if "--test-only" in options:
    sys.exit(0)
if "--full" in options:
    sys.exit("too many jobs")
kind, *after = options.get("--dependency", "").split(":")
spans = [span.split("-") for span in options.get("--array", "0").split(",")]
tasks = [str(task) for span in spans for task in range(int(span[0]), int(span[-1]) + 1)]
failed, log = kind == "afterok" and any(jobs[int(job)]["failed"] for job in after), ""
for task in [] if failed else tasks:
    done = subprocess.run(["bash", *script], env=os.environ | {"SLURM_ARRAY_TASK_ID": task}, capture_output=True)
    failed, log = failed or bool(done.returncode), log + (done.stdout + done.stderr).decode()
json.dump([*jobs, {**options, "failed": failed, "log": log}], open("jobs.json", "w"))
print(f"{len(jobs)};cluster")
"""


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    programs = {
        "sbatch": SBATCH,
        "scontrol": "#!/bin/sh\necho 'MaxArraySize  = 2'",
        "scancel": '#!/bin/sh\necho "$@" >cancelled',
    }
    for name, text in programs.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    return lambda: json.loads((tmp_path / "jobs.json").read_text())


@pytest.mark.slow
def test_submit_takes_jobs_no_cv_and_more_shards_than_an_array_holds(cohort, jobs):
    (config := cohort.path("c.toml")).write_text("cv = false\nmaf = 0.2")
    inputs, run = cohort.write(), cohort.folder / "my run's"
    printed = ebtwas("submit", 3, run, *flags(inputs), "--config", config, "--jobs=1").stdout
    assert [job.get("--array") for job in jobs()] == [None, "1", "0-1", None] and printed == "3\n"
    assert not any(job["failed"] for job in jobs()) and jobs()[0]["--cpus-per-task"] == "1"
    assert jobs()[-1]["--dependency"] == "afterany:1:2" and not (run / "scores.parquet").exists()
    pd.testing.assert_frame_equal(table(run, "weights"), table(cohort.run("--maf=0.2", inputs=inputs), "weights"))
    assert len(list(cohort.folder.glob("my run's.logs/submission-1/*.sh"))) == 3


@pytest.mark.slow
def test_the_last_job_fails_on_a_finished_run_when_prepare_does(cohort, jobs):
    inputs = cohort.write()
    run = cohort.run(inputs=inputs, cv=True)
    (listed := cohort.path("snps.txt")).write_text("nothing\n")
    shell(
        ROOT / "scripts/slurm_submit.sh",
        1,
        run,
        *flags(inputs),
        "--snp-list",
        listed,
        env=os.environ | {"EBTWAS": COMMAND},
    )
    assert (
        jobs()[-1]["failed"] and "prepare job did not finish" in jobs()[-1]["log"] and "PMSE" not in jobs()[-1]["log"]
    )
    assert (run / "scores.parquet").exists()


def test_the_last_job_fails_if_the_run_was_changed_meanwhile(cohort):
    record = shutil.copy((run := cohort.run()) / "manifest.json", cohort.folder)
    ebtwas("merge", run, "--prepared", record)
    ebtwas("fit", run, "--method=uls")
    assert "changed after this submission" in refused("merge", run, "--prepared", record)


def test_a_refused_job_cancels_those_before_it(cohort, jobs):
    arguments = ["submit", 2, "run", *flags(cohort.write()), "--command=true"]
    for faulty in ("--refuse", "-HQ", "--qui", "--wrap ls", "-a 1", "--dependency=singleton", "--qos=a b", "'"):
        assert "--merge-flags" in refused(*arguments, f"--merge-flags={faulty}") and not Path("jobs.json").exists()
    assert "one cluster" in refused(*arguments, "--shard-flags=-Ma", "--merge-flags=--cluster b")
    assert "too many jobs" in refused(*arguments, "--shard-flags=--full -M cluster,other")
    assert Path("cancelled").read_text() == "--clusters=cluster 0\n"
    assert "--array" in refused(*arguments, "--array=1-3")
    assert "--array=1%5" in ebtwas(*arguments, "--array=1-2:2%5", "--dry-run").stderr and len(jobs()) == 1


@pytest.mark.parametrize(
    ("given", "estimates"),
    [
        ("-A lab", "--cpus-per-task=1 --mem=2G --time=4:00:00"),
        ("--mem-per-cpu 3G --time-min=5", "--cpus-per-task=1 --time=4:00:00"),
        ("-c8 -t 10", "--mem=16G"),
        ("--cpus-per-t 3 --mem=0", "--time=4:00:00"),
    ],
)
def test_the_users_flags_override_only_what_they_name(cohort, jobs, given, estimates):
    log = ebtwas("submit", 1, "run", *flags(cohort.write()), f"--shard-flags={given}", "--dry-run").stderr
    assert f"invalid-dep=yes {estimates} {given} --array" in log


def test_merge_suggests_no_task_that_an_array_cannot_have(cohort, jobs):
    ebtwas("ingest", *flags(cohort.write()), "--out=run")
    ebtwas("filter", "run")
    ebtwas("assign", "run", "--shard=1/3")
    message = refused("merge", "run")
    assert "missing shards 2-3 of 3" in message and "--array" not in message and "ebtwas submit" in message


@pytest.mark.slow
def test_the_snakefile_gives_what_one_process_does(simulated, simulated_inputs, gwas, tmp_path):
    need(snakemake := Path(COMMAND).with_name("snakemake"))
    gwas[["chrom", "pos", "ea", "oa", "z", "n"]].to_csv(tmp_path / "gwas.tsv", sep="\t", index=False)
    config = [*(flag.removeprefix("--") for flag in simulated_inputs), "gwas=gwas.tsv", "shards=2"]
    environment = os.environ | {"PATH": f"{snakemake.parent}{os.pathsep}{os.environ['PATH']}"}
    shell(snakemake, "-s", ROOT / "configs/Snakefile", "--cores=2", "--config", *config, cwd=tmp_path, env=environment)
    ebtwas("run", *simulated_inputs, "--preset=finemap", "--out", tmp_path / "whole")
    assert_same_results(tmp_path / "run", tmp_path / "whole")
    assert pd.read_csv(tmp_path / "twas/genes.tsv", sep="\t").pval.min() < 1e-6


@pytest.mark.slow
def test_a_real_slurm_array_equals_one_process(simulated_inputs, tmp_path):
    need(cluster := SHARED / "tools/local_slurm.sh", "sbatch", "munged")
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("the local SLURM needs root")
    (genes := tmp_path / "genes.txt").write_text("GENE00001\nGENE00002\nGENE00009\n")
    options = [*simulated_inputs, f"--genes={genes}", "--folds=3"]
    script = """
        "$0" 4 refused "$@" --merge-flags=--partition=absent && exit 1
        [ -e refused.logs ] && exit 1
        export SHARD_FLAGS=--comment=lab
        for preset in paper stepwise finemap; do "$0" 4 "runs/$preset" --preset $preset "$@" || exit; done
        for _ in $(seq 600); do [ -z "$(squeue --noheader)" ] && exit; sleep 1; done; exit 1
    """
    environment = os.environ | {"EBTWAS": COMMAND}
    shell(
        "bash", cluster, "bash", "-c", script, ROOT / "scripts/slurm_submit.sh", *options, cwd=tmp_path, env=environment
    )
    for preset in PRESETS:
        ebtwas("run", *options, "--preset", preset, "--out", tmp_path / preset)
        assert_same_results(tmp_path / "runs" / preset, tmp_path / preset)


def test_the_memory_request_follows_the_inputs(tmp_path):
    cohort = Cohort(tmp_path, n_donors=4000, n_tissues=1, n_genes=1)
    inputs = cohort.write()

    def shard_gigabytes(*options):
        log = ebtwas("submit", 2, tmp_path / "run", *flags(inputs), "--dry-run", *options).stderr
        return int(re.search(r"ebtwas-shard.*--mem=(\d+)G", log)[1])

    wide = shard_gigabytes("--window=20000000")
    assert shard_gigabytes() == 2 < wide and shard_gigabytes("--window=20000000", "--jobs=2") == 2 * wide
    rewrite(inputs["genotypes"], lambda text: text.replace("\tGT\t", "\tGT:DS\t").replace("0|1", "0|1:0.9"))
    assert shard_gigabytes("--window=20000000") > 2 * wide
