"""Jobs, shards, and everything that goes wrong on a cluster."""

import errno
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import COMMAND, ROOT, SHARED, ebtwas, flags, need, refused, shell, table

from ebtwas.schedule import runner as stages
from ebtwas.schedule.shards import Shard, as_array, owners
from ebtwas.store.run import open_run
from ebtwas.train.plan import Block, Gene
from ebtwas.workers import job_count

STAGES = ("assign", "ols", "fit", "cv")
PRESETS = ("paper", "stepwise", "finemap")


def assert_same_results(run, expected):
    for name in ("variants", "weights", "scores", "genes", "ols"):
        assert len(table(expected, name)) > 0
        pd.testing.assert_frame_equal(table(run, name), table(expected, name), check_exact=True)


def prepare(inputs, run, *options):
    ebtwas("ingest", *inputs, "--out", run, *options)
    ebtwas("filter", run)
    return run


def run_shards(run, count, indexes, only=STAGES):
    for index in indexes:
        for stage in only:
            ebtwas(stage, run, f"--shard={index}/{count}")


@pytest.fixture(scope="module")
def whole(simulated_inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for preset in PRESETS:
        ebtwas("run", *simulated_inputs, "--out", folder / preset, "--preset", preset, "--folds=3")
    return folder


@pytest.mark.parametrize("preset", PRESETS)
def test_jobs_and_shards_change_nothing(simulated_inputs, whole, tmp_path, preset):
    options = ["--preset", preset, "--folds=3"]
    shell(COMMAND, "run", *simulated_inputs, "--out", tmp_path / "jobs", *options, "--jobs=2")
    assert_same_results(tmp_path / "jobs", whole / preset)
    run = prepare(simulated_inputs, tmp_path / "shards", *options)
    run_shards(run, 20, range(20, 0, -1))  # more shards than genes
    ebtwas("merge", run)
    assert_same_results(run, whole / preset)


def test_concurrent_shards(simulated_inputs, whole, tmp_path):
    run = prepare(simulated_inputs, tmp_path / "run", "--preset=finemap", "--folds=3")
    script = f'for stage in {" ".join(STAGES)}; do "$0" $stage "$1" --shard $2/3 --jobs 1 || exit; done'
    tasks = [subprocess.Popen(["sh", "-c", script, COMMAND, run, str(index)]) for index in (1, 2, 3, 3)]
    assert [task.wait() for task in tasks] == [0] * 4
    ebtwas("merge", run)
    assert_same_results(run, whole / "finemap")


def test_merge_names_missing_stale_and_mismatched_shards(simulated_inputs, tmp_path):
    run = prepare(simulated_inputs, tmp_path / "run", "--folds=2")
    assert "no shards" in refused("merge", run)
    run_shards(run, 6, [1, 5])
    assert refused("merge", run).endswith("--array=2-4,6") and not (run / "weights.parquet").exists()
    assert "missing shards 2-4,6 of 6" in ebtwas("status", run).stdout
    assert "assign" in refused("fit", run, "--shard=2/6")
    run_shards(run, 7, [2])
    assert "mismatched shards 2/7" in refused("merge", run)
    run_shards(run, 6, [2, 3, 4, 6])
    assert "run `ebtwas merge`" in ebtwas("status", run).stdout
    ebtwas("fit", run, "--shard=3/6", "--method=uls")
    assert "fit: stale shards 1-2,4-6 of 6" in refused("merge", run)
    run_shards(run, 6, range(1, 7), ("fit", "cv"))
    ebtwas("merge", run)
    assert set(table(run, "weights").method) == set(table(run, "scores").method) == {"uls"}
    assert ebtwas("status", run).stdout.count(" done") == 6
    for text in ("0/3", "4/3", "3", "a/b"):
        assert "--shard" in refused("fit", run, "--shard", text)


def test_merge_can_require_a_stage_that_no_shard_reached(simulated_inputs, tmp_path):
    run = prepare(simulated_inputs, tmp_path / "run")
    run_shards(run, 2, [1, 2], STAGES[:3])
    assert refused("merge", run, "--require=cv").endswith("--array=1-2")
    assert "cv has not been run" in ebtwas("merge", run).stderr


def test_a_slow_shard_does_not_undo_anothers_flags(simulated_inputs, tmp_path):
    run = prepare(simulated_inputs, tmp_path / "run")
    run_shards(run, 2, [1], ["assign"])
    slow = open_run(run)
    ebtwas("fit", run, "--shard=1/2", "--method=uls")
    stages.run_stage(slow, "assign", 1, Shard(2, 2))
    assert open_run(run).settings.methods == ("uls",)


def test_shards_are_balanced_by_work():
    sizes = [50_000, *[2_000] * 60]
    blocks = [Block(n, [Gene("g", "1", 0, 0, [0], 0, size, None, "", n)]) for n, size in enumerate(sizes)]
    loads = pd.Series([block.work for block in blocks]).groupby(owners(blocks, 4)).sum()
    assert len(loads) == 4 and loads.max() < 1.1 * loads.min()
    assert as_array({7, 1, 2, 3, 9, 10}) == "1-3,7,9-10"


def test_changes_redo_only_what_they_affect(cohort):
    inputs = cohort.write()
    run = cohort.run(inputs=inputs, cv=True)

    def rerun(*options):
        before = {path: path.stat().st_mtime_ns for path in run.glob("work/*/*")}
        cohort.run(*options, inputs=inputs, out=run, cv=True)
        redone = {
            path.parent.name.split("-")[0]
            for path in run.glob("work/*/*")
            if before.get(path) != path.stat().st_mtime_ns
        }
        assert_same_results(run, cohort.run(*options, inputs=inputs, cv=True))
        return redone

    assert rerun() == set()
    assert rerun("--folds=3") == {"cv"}
    assert rerun("--folds=3", "--maf=0.3") == {"filter", *STAGES}
    cohort.expression["T1"] *= -1
    shutil.copy(cohort.write()["expression"] / "T1.v8.bed", inputs["expression"])
    assert "T1.v8.bed has changed" in ebtwas("status", run).stdout
    assert rerun("--folds=3", "--maf=0.3") == {"expression", *STAGES}
    ebtwas("cv", run, "--method=uls")
    assert set(table(run, "scores").method) == {"uls"} and set(table(run, "weights").method) == {"ls", "ols"}
    ebtwas("filter", run, "--maf=0.1")
    assert not (run / "weights.parquet").exists() and "stale" in refused("export", run, "--out", cohort.path("w"))


def test_bad_input_leaves_an_earlier_run_whole(cohort):
    inputs = cohort.write()
    run = cohort.run(inputs=inputs)
    expected = table(run, "weights")
    assert "no variant passes" in refused("filter", run, "--maf=0.5")
    inputs["genotypes"].write_text(cohort.vcf()[:-30])
    refused("run", *flags(inputs), "--out", run)
    ebtwas("fit", run)
    pd.testing.assert_frame_equal(table(run, "weights"), expected)


def test_a_directory_that_is_not_a_run_is_left_alone(cohort):
    (out := cohort.path("mine")).mkdir()
    for name in ("notes.txt", "manifest.json"):
        (out / name).write_text("{}")
        assert "not an ebtwas run" in refused("run", *flags(cohort.write()), "--out", out)
    assert "not an earlier demo" in refused("demo", "--out", out)
    assert sorted(path.read_text() for path in out.iterdir()) == ["{}", "{}"]
    manifest = cohort.run() / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert "Upgrade" in refused("status", manifest.parent)


def test_an_interrupted_stage_keeps_its_finished_blocks(cohort, monkeypatch):
    def fail_last(run, block, fit=stages.WORKERS["fit"]):
        if block.number == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return fit(run, block)

    run = cohort.path("run")
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setitem(stages.WORKERS, "fit", fail_last)
        cohort.run(out=run)
    assert "2 of 3 blocks of genes are already done" in ebtwas("fit", run).stderr


def test_a_full_disk_is_a_clear_error_and_the_run_resumes(simulated_inputs, whole, tmp_path):
    command = [COMMAND, "run", *simulated_inputs, "--out", tmp_path / "run", "--folds=3", "--jobs=1"]
    done = shell(*command, check=False, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)))
    assert done.returncode == 1 and "disk is full" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.rglob("*-tmp"))
    shell(*command)
    assert_same_results(tmp_path / "run", whole / "stepwise")


def processes_in_session(session):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, own, *_ = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        found += [path] * (int(own) == session and state != "Z")
    return found


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_signals_leave_no_workers(simulated_inputs, tmp_path, number):
    need(Path("/proc/self/stat"))
    command = [COMMAND, "run", *simulated_inputs, "--out", tmp_path / "run", "--method=enet", "--jobs=2"]
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen(command, stderr=log, start_new_session=True)
    wait_until(lambda: list(tmp_path.glob("run/work/fit-*/fits-*")))
    assert len(processes_in_session(process.pid)) >= 3
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    assert process.wait() in (128 + number, -signal.SIGKILL)
    wait_until(lambda: not processes_in_session(process.pid))
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_twenty_kills_resume_to_the_same_result(simulated_inputs, whole, tmp_path):
    """A kill comes just after a random number of files exists, so that the kills spread over all stages."""
    rng, n_files = random.Random(0), len(list((whole / "paper").glob("work/*/*")))
    options = [*simulated_inputs, "--preset=paper", "--folds=3"]
    for attempt in range(20):
        run, wanted = tmp_path / str(attempt), rng.randrange(14 if attempt % 3 == 0 else n_files)
        process = subprocess.Popen([COMMAND, "run", *options, "--out", run, "--jobs=1"], stderr=subprocess.DEVNULL)
        wait_until(lambda: run.exists() and len(list(run.glob("work/*/*"))) >= wanted)  # noqa: B023
        time.sleep(rng.random() / 200)
        process.kill()
        process.wait()
        ebtwas("run", *options, "--out", run)
        assert_same_results(run, whole / "paper")
        assert not list(run.rglob("*-tmp"))


def test_jobs_respect_the_allocation(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert job_count(None) == job_count(8) == 1


def test_a_real_slurm_array_equals_one_process(simulated_inputs, whole, tmp_path):
    need(cluster := SHARED / "tools/local_slurm.sh", "sbatch", "munged")
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("the local SLURM needs root")
    (genes := tmp_path / "genes.txt").write_text("GENE00001\nGENE00002\nGENE00009\n")
    options = [*simulated_inputs, f"--genes={genes}", "--folds=3"]
    script = """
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
