"""The reference data's small files of statistics, each of which an earlier release misread or refused."""

import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, ebtwas, need

from ebtwas.errors import InputError

CASES = SHARED / "cases" / "statistics"
EQUAL = "the z-scores of the right file"
# What the last command must do: give EQUAL, or show these words in its log or its error.
EXPECTED = {
    "gwas-a2-effect-frq": "error: .*may be reversed",
    "gwas-daner-neff": EQUAL,
    "gwas-frequency-minus9": EQUAL,
    "gwas-frequency-unread": "error: .*may be reversed",
    "gwas-gemma-n-miss": "error: .*counts missing people.*--gwas-n",
    "gwas-header-spaces": EQUAL,
    "gwas-hm-mixed": EQUAL,
    "gwas-mixed-rows": EQUAL,
    "gwas-mtag-z": EQUAL,
    "gwas-neale": EQUAL,
    "gwas-one-flipped-row": EQUAL,
    "gwas-other-allele-na": EQUAL,
    "gwas-p-zero": "warning: .*strongest rows are lost",
    "gwas-pgc-n": EQUAL,
    "gwas-plink-meta-n": "error: .*counts studies.*--gwas-n",
    "gwas-plink19-logistic": EQUAL,
    "gwas-pos-b37": EQUAL,
    "gwas-ref-alt-ea": EQUAL,
    "gwas-rounded-beta": EQUAL,
    "gwas-significant-only": "error: .*only significant rows",
    "gwas-text-in-unused-p": EQUAL,
    "gwas-two-traits": "error: .*every variant comes twice",
    "summary-a2-effect": "error: .*frequency of A2",
    "summary-catalogue-ac-an-swapped": "300 people, from ac / 2",
    "summary-catalogue-headerless": "eQTL Catalogue, without its header line",
    "summary-cell-type": "error: .*comes twice.*cell_type.*named tissue",
    "summary-counted-suffix": EQUAL,
    "summary-ea-nea": EQUAL,
    "summary-eqtlgen-genepos": "warning: .*gene's centre.*--annotation",
    "summary-lead-variant-lost": "warning: .*strongest variant is lost.*12.0 to 2.5",
    "summary-one-allele": EQUAL,
    "summary-se-nan": "One gene cannot show",
    "summary-sparse-panel-refused": "mean alone",
    "summary-tissue-without-match": "warning: tissue Lung is dropped: no usable row",
}


def run_script(script):
    """Return all that its ebtwas commands say, up to the first error."""
    said = ""
    for line in script.replace("$O", "out").replace("2>/dev/null", "").replace("&&", "\n").splitlines():
        if "ebtwas " in line:
            try:
                done = ebtwas(*shlex.split(line.partition("ebtwas ")[2]))
            except InputError as error:
                return f"{said}error: {error}"
            said += done.stderr + done.stdout
    return said


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_the_case_gives_its_right_result(name, tmp_path, monkeypatch):
    need(CASES)
    for path in (CASES / name).iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    monkeypatch.chdir(tmp_path)
    said = run_script((tmp_path / "cmd").read_text())
    assert ("error: " in said) == EXPECTED[name].startswith("error: "), said
    if EXPECTED[name] == EQUAL:
        right, got = (pd.read_csv(f"out/{folder}/associations.tsv", sep="\t").z for folder in ("right", "got"))
        np.testing.assert_allclose(got, right, atol=1e-3)
    else:
        assert re.search(EXPECTED[name], said), said
