"""`ebtwas.associate`, beside the command."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ebtwas
from joblib import Parallel

from ebtwas import InputError, associate
from ebtwas.association import polygenic
from ebtwas.association.loci import weighing
from ebtwas.models import proxies


@pytest.fixture(scope="module")
def frame(gwas):
    names = {"chrom": "chr", "pos": "pos", "ea": "EA", "oa": "NEA", "z": "z", "n": "n"}
    return gwas[list(names)].rename(columns=names).sample(frac=0.7, random_state=0)


def test_the_call_gives_the_commands_tables_and_touches_nothing(simulated_run, frame, tmp_path, monkeypatch, capsys):
    frame.to_csv(tmp_path / "g.tsv", sep="\t", index=False)
    done = ebtwas("associate", simulated_run, "--gwas", tmp_path / "g.tsv", "--gwas-h2=0.1", "--out", tmp_path / "cli")
    monkeypatch.chdir(tmp_path)
    before, given = sorted([*tmp_path.rglob("*"), *simulated_run.rglob("*")]), frame.copy()
    result = associate(str(simulated_run), frame, gwas_h2=0.1)
    assert sorted([*tmp_path.rglob("*"), *simulated_run.rglob("*")]) == before and frame.equals(given)
    assert capsys.readouterr() == ("", "") and result.summary() == done.stdout.rstrip("\n")
    result.write("call")
    for name in ("genes", "associations", "loci", "candidates"):
        assert (tmp_path / f"call/{name}.tsv").read_text() == (tmp_path / f"cli/{name}.tsv").read_text()
        written, table = pd.read_csv(f"cli/{name}.tsv", sep="\t"), getattr(result, name)
        numbers = [column for column in table.select_dtypes("number") if column != "eqtl_z"]
        assert list(table) == list(written) and len(table) > 0
        np.testing.assert_allclose(table[numbers].astype(float), written[numbers], rtol=1e-4, atol=1e-4)


def test_weights_may_be_a_dataframe_and_progress_is_logged(simulated, simulated_run, frame, caplog):
    weights = pd.read_parquet(simulated_run / "weights.parquet").query("method == 'finemap'")
    renamed = frame.rename(columns={"EA": "first", "NEA": "second"})
    with caplog.at_level(logging.INFO, "ebtwas"):
        result = associate(
            weights,
            renamed,
            reference=simulated / "genotypes.vcf.gz",
            columns={"effect_allele": "first", "other_allele": "second"},
            loci=False,
        )
    expected = associate(simulated_run, frame, loci=False)
    np.testing.assert_allclose(result.associations.z, expected.associations.z, atol=1e-5)
    assert "models are tested" in caplog.text and result.loci.empty and "not corrected" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gwas_h2": 20}, "from 0 to 1"),
        ({"gwas_h2": "Auto"}, "Give auto"),
        ({"columns": {"zed": "z"}}, "effect_allele"),
        ({"columns": {"z": "none"}}, "The DataFrame `gwas`"),
        ({"tissues": "Liver"}, "no tissue 'Liver'"),
        ({"gtf": "nowhere.gtf"}, "nowhere.gtf"),
        ({"scratch": "no/where"}, "scratch folder"),
        ({"reference": [pd.DataFrame()]}, "only paths"),
    ],
)
def test_bad_input_raises_our_error(simulated_run, frame, options, words):
    with pytest.raises(InputError, match=words):
        associate(simulated_run, frame, **options)


def test_two_workers_agree_with_one(simulated_run, frame, monkeypatch):
    monkeypatch.setattr(polygenic, "LEAST_MEGABASES", 1)
    expected = associate(simulated_run, frame, gwas_h2="auto")
    monkeypatch.setattr(proxies, "GENES_PER_JOB", 1)
    monkeypatch.setattr(weighing, "REGIONS_PER_JOB", 1)
    pools, call = [], Parallel.__call__
    monkeypatch.setattr(Parallel, "__call__", lambda pool, tasks: pools.append(pool.n_jobs) or call(pool, tasks))
    result = associate(simulated_run, frame, gwas_h2="auto", jobs=2)
    assert pools == [2, 2, 2]  # the inflation, the test and the loci
    for name in ("genes", "associations", "loci", "candidates"):
        pd.testing.assert_frame_equal(getattr(result, name), getattr(expected, name), check_exact=True)


def test_the_manuals_example_runs(simulated_run, frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run").symlink_to(simulated_run)
    frame.to_csv("gwas.tsv.gz", sep="\t", index=False)
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/association.md").read_text(), re.DOTALL)
    exec(example, {})
    assert pd.read_csv("twas/genes.tsv", sep="\t").gene_id[0] in capsys.readouterr().out
