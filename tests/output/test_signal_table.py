"""The page's table of signals, searched and sorted in a real browser."""

import html
import json
import os
import re

import numpy as np
import pandas as pd
import pytest
from helpers import gt, need, shell, vcf_text

from ebtwas import associate

# The chromosome, position and z of each signal, and its gene's ID and symbol.
SIGNALS = [
    ("1", 9_000_000, 8, "ENSG01", "CHRNA3"),
    ("1", 12_000_000, 12, "ENSG02", "HLA-DRB1"),
    ("11", 3_000_000, 40, "ENSG03", "CETP"),
]
DRIVER = """<script>
const shown = () => [...table.tBodies[0].rows].filter((row) => !row.hidden).map((row) => +row.cells[0].textContent);
const found = {};
for (const text of QUERIES) {
  const search = document.getElementById("search");
  search.value = text;
  search.dispatchEvent(new Event("input"));
  found[text] = shown();
}
for (const [name, column] of [["place", 1], ["p", 2], ["p again", 2]]) {
  table.tHead.rows[0].cells[column].click();
  found[name] = shown();
}
document.body.textContent = JSON.stringify(found);
</script>"""


@pytest.mark.slow
def test_the_signals_can_be_searched_and_sorted(tmp_path):
    need("chromium")
    rng = np.random.default_rng(0)
    records = [(chrom, pos, f"rs{z}", "A", "G", gt(rng.binomial(2, 0.4, 200))) for chrom, pos, z, *_ in SIGNALS]
    (panel := tmp_path / "panel.vcf").write_text(vcf_text([f"D{at}" for at in range(200)], records))
    rows = pd.DataFrame(SIGNALS, columns=["chrom", "pos", "z", "gene_id", "gene_name"])
    models = rows.drop(columns="z").assign(tissue="T", ref="A", alt="G", weight=1)
    associate(models, rows[["chrom", "pos", "z"]].assign(EA="G", NEA="A"), reference=panel).write(tmp_path / "twas")

    queries = {"chr1": [2, 1], "chr2": [], "1:": [2, 1], "1:12,000,000": [2], "chr11:3000000": [3], "chrna": [1]}
    queries |= {"drb1": [2], "ENSG03": [3], "rs12 chr1": [2], "rs12 cetp": [], "": [3, 2, 1]}
    page = (tmp_path / "twas/report.html").read_text() + DRIVER.replace("QUERIES", json.dumps(list(queries)))
    (tmp_path / "driven.html").write_text(page)
    options = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    options += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    if os.geteuid() == 0:  # Chromium does not start as root without it.
        options.append("--no-sandbox")
    dom = shell("chromium", *options, "--dump-dom", (tmp_path / "driven.html").as_uri()).stdout
    found = json.loads(html.unescape(re.search(r"<body>(\{.*\})", dom)[1]))
    assert found == queries | {"place": [1, 2, 3], "p": [3, 2, 1], "p again": [1, 2, 3]}
