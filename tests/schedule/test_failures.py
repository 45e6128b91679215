"""Bad input, full disks and kills."""

import errno
import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import COMMAND, assert_same_results, ebtwas, flags, need, refused, shell, table

from ebtwas.schedule import runner as stages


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
    def fail_last(run, block, *methods, fit=stages.WORKERS["fit"]):
        if block.number == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return fit(run, block, *methods)

    run = cohort.path("run")
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setitem(stages.WORKERS, "fit", fail_last)
        cohort.run(out=run)
    assert "2 of 3 blocks of genes are already done" in ebtwas("fit", run).stderr


@pytest.mark.slow
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(simulated_inputs, whole, tmp_path):
    command = [COMMAND, "run", *simulated_inputs, "--out", tmp_path / "run", "--folds=3", "--jobs=1"]
    done = shell(*command, check=False, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)))
    assert done.returncode == 1 and "disk is full" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.rglob("*-tmp"))
    shell(*command)
    assert_same_results(tmp_path / "run", whole("stepwise"))


def processes_in_session(session):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, its_session, *_ = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        found += [path] * (int(its_session) == session and state != "Z")
    return found


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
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


@pytest.mark.slow
def test_twenty_kills_resume_to_the_same_result(simulated_inputs, whole, tmp_path):
    """A kill comes just after a random number of files exists, so that the kills spread over all stages."""
    rng, n_files = random.Random(0), len(list(whole("paper").glob("work/*/*")))
    options = [*simulated_inputs, "--preset=paper", "--folds=3"]
    for attempt in range(20):
        run, wanted = tmp_path / str(attempt), rng.randrange(14 if attempt % 3 == 0 else n_files)
        process = subprocess.Popen([COMMAND, "run", *options, "--out", run, "--jobs=1"], stderr=subprocess.DEVNULL)
        wait_until(lambda: run.exists() and len(list(run.glob("work/*/*"))) >= wanted)  # noqa: B023
        time.sleep(rng.random() / 200)
        process.kill()
        process.wait()
        ebtwas("run", *options, "--out", run)
        assert_same_results(run, whole("paper"))
        assert not list(run.rglob("*-tmp"))


@pytest.mark.parametrize("swallow", ["ctypes.CFUNCTYPE(None)(interrupt)()", "with suppress(SystemExit): interrupt()"])
def test_a_signal_that_a_library_swallows_still_stops_the_command(swallow):
    script = f"""if True:
        import ctypes, signal, time
        from contextlib import suppress
        from ebtwas.cli import stopping
        stopping.GRACE_SECONDS = 2
        def interrupt():
            signal.raise_signal(signal.SIGINT)
        with stopping.stopped_by_signals():
            {swallow}
            time.sleep(60)
            print("went on")
    """
    done = shell(sys.executable, "-c", script, check=False)
    assert done.returncode == 128 + signal.SIGINT and not done.stdout and "Traceback" not in done.stderr
    assert "stopped by a signal" in done.stderr or "suppress" in swallow


@pytest.mark.slow
def test_shards_whose_locks_exclude_nobody_agree(simulated_inputs, whole, tmp_path):
    """Under Lustre's localflock every node gets the lock. These shards also change the run's settings together."""
    ebtwas("run", *simulated_inputs, "--out", run := tmp_path / "run", "--preset=finemap", "--method=uls", "--folds=3")
    script = "import fcntl; fcntl.flock = lambda *_: None; from ebtwas.cli.main import main; main()"
    for stage in ("fit", "cv"):
        command = [sys.executable, "-c", script, stage, run, "--jobs=1", *["--method=finemap"] * (stage == "fit")]
        shards = [subprocess.Popen([*command, f"--shard={index}/4"]) for index in range(1, 5)]
        assert [shard.wait() for shard in shards] == [0] * 4
    ebtwas("merge", run)
    assert_same_results(run, whole("finemap"))
