"""Jobs, shards and merging."""

import subprocess

import pandas as pd
import pytest
from helpers import COMMAND, assert_same_results, ebtwas, refused, shell, table

from ebtwas.schedule import runner as stages
from ebtwas.schedule.shards import Shard, as_array, owners
from ebtwas.store.blocks import Block, Gene
from ebtwas.store.manifest import open_run
from ebtwas.workers import job_count

STAGES = ("assign", "ols", "fit", "cv")
PRESETS = ("paper", "stepwise", "finemap")


def prepare(inputs, run, *options):
    ebtwas("ingest", *inputs, "--out", run, *options)
    ebtwas("filter", run)
    return run


def run_shards(run, count, indexes, only=STAGES):
    for index in indexes:
        for stage in only:
            ebtwas(stage, run, f"--shard={index}/{count}")


@pytest.mark.parametrize("preset", ["paper", *(pytest.param(name, marks=pytest.mark.slow) for name in PRESETS[1:])])
@pytest.mark.slow
def test_jobs_and_shards_change_nothing(simulated_inputs, whole, tmp_path, preset):
    options = ["--preset", preset, "--folds=3"]
    shell(COMMAND, "run", *simulated_inputs, "--out", tmp_path / "jobs", *options, "--jobs=2")
    assert_same_results(tmp_path / "jobs", whole(preset))
    run = prepare(simulated_inputs, tmp_path / "shards", *options)
    run_shards(run, 20, range(20, 0, -1))  # more shards than genes
    ebtwas("merge", run)
    assert_same_results(run, whole(preset))


@pytest.mark.slow
def test_the_process_that_compiles_equals_one_that_loads_the_cache(simulated_inputs, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    command = [COMMAND, "run", *simulated_inputs, "--method=finemap,ls", "--folds=3", "--jobs=1", "--out"]
    shell(*command, tmp_path / "compiled")
    assert list(tmp_path.glob("cache/ebtwas/*/*"))
    shell(*command, tmp_path / "loaded")
    assert_same_results(tmp_path / "loaded", tmp_path / "compiled")


@pytest.mark.slow
def test_concurrent_shards(simulated_inputs, whole, tmp_path):
    run = prepare(simulated_inputs, tmp_path / "run", "--preset=finemap", "--folds=3")
    script = f'for stage in {" ".join(STAGES)}; do "$0" $stage "$1" --shard $2/3 --jobs 1 || exit; done'
    tasks = [subprocess.Popen(["sh", "-c", script, COMMAND, run, str(index)]) for index in (1, 2, 3, 3)]
    assert [task.wait() for task in tasks] == [0] * 4
    ebtwas("merge", run)
    assert_same_results(run, whole("finemap"))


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


def test_jobs_respect_the_allocation(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert job_count(None) == job_count(8) == 1
