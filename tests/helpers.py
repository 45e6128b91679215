"""Run the command, and write small cohorts without any of the product's code."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from advice import foreign_flags
from typer.main import get_command

from ebtwas.cli.main import app
from ebtwas.errors import InputError
from ebtwas.stats.kernels.correlations import call_bits

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = str(Path(sys.executable).with_name("ebtwas"))
PARALLEL = {
    "run",
    "ingest",
    "filter",
    "assign",
    "ols",
    "prior",
    "fit",
    "cv",
    "export",
    "predict",
    "fit-summary",
    "associate",
    "eqtl",
}
_COMMAND_LINE = get_command(app)  # Built once: it takes longer than most small runs.
VCF_HEADER = (
    '##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
)


def _lacks(thing):
    """Skip for a user. CI installs everything, so it may lack only the reference data as a whole."""
    is_undistributed = isinstance(thing, Path) and thing.is_relative_to(SHARED) and not SHARED.exists()
    if os.environ.get("CI") and not is_undistributed:
        pytest.fail(f"needs {thing}")
    pytest.skip(f"needs {thing}")


def need(*things):
    """Each is a path, or the name of a program."""
    for thing in things:
        found = thing.exists() if isinstance(thing, Path) else shutil.which(thing)
        if not found:
            _lacks(thing)


def need_r(*packages):
    """R, with these packages beyond its base."""
    need("Rscript")
    for package in packages:
        if shell("Rscript", "-e", f"loadNamespace('{package}')", check=False).returncode:
            _lacks(f"the R package {package}")


def ebtwas(*arguments):
    """Run in this process with one job. Return standard output and error."""
    words = [str(argument) for argument in arguments]
    words += ["--jobs=1"] * (words[0] in PARALLEL)
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            _COMMAND_LINE.main(words, standalone_mode=False)
        except InputError as error:
            assert not foreign_flags(str(error), words[0]), error
            raise
    if words[0] not in ("demo", "study", "submit"):  # These run other commands.
        for line in err.getvalue().splitlines():
            assert not foreign_flags(line, words[0]), line
    return subprocess.CompletedProcess(words, 0, out.getvalue(), err.getvalue())


def refused(*arguments):
    with pytest.raises(InputError) as error:
        ebtwas(*arguments)
    return str(error.value)


def shell(*command, check=True, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert not (check and done.returncode), done.stdout[-2000:] + done.stderr[-3000:]
    return done


def table(run, name):
    return pd.read_parquet(run / f"{name}.parquet")


def weights(run, method="ls"):
    rows = table(run, "weights")
    return rows[rows.method == method].set_index(["gene_id", "tissue", "pos"]).weight.sort_index()


def assert_same(actual, expected, tolerance=1e-9):
    assert len(expected) > 0
    pd.testing.assert_series_equal(actual, expected, rtol=tolerance, atol=tolerance, check_names=False)


def vcf_text(samples, records, contigs=()):
    """A record is the first five fields, then the calls; FILTER and FORMAT may be put in between."""
    lines = [
        VCF_HEADER
        + "".join(f"##contig=<ID={name}>\n" for name in contigs)
        + "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
        + "\t".join(samples)
    ]
    for *site, calls in records:
        filters, keys = (*site[5:], "PASS", "GT")[:2] if len(site) == 5 else site[5:]
        lines.append("\t".join([*map(str, site[:5]), ".", filters, ".", keys, *calls]))
    return "\n".join(lines) + "\n"


def gt(dosages):
    return [{0: "0|0", 1: "0|1", 2: "1|1", -1: ".|."}[int(dosage)] for dosage in dosages]


def bits_of(dosage, is_used=None):
    """Of SNPs x donors, where 3 is a missing call."""
    codes = np.asarray(dosage, np.uint8)
    stored = np.packbits(np.stack([codes & 1, codes >> 1], axis=2).reshape(len(codes), -1), axis=1, bitorder="little")
    return call_bits(stored, np.ones(codes.shape[1], bool) if is_used is None else is_used)


def linked_dosages(rng, n_variants, n_donors, keep=0.7):
    haplotypes = np.zeros((n_variants, 2 * n_donors), int)
    for index, row in enumerate(haplotypes):
        fresh = rng.random(2 * n_donors) < rng.uniform(0.15, 0.7)
        row[:] = np.where(rng.random(2 * n_donors) < keep * (index > 0), haplotypes[index - 1], fresh)
    return haplotypes[:, ::2] + haplotypes[:, 1::2]


def read_dosages(path):
    """A GT-only VCF, as variants x samples."""
    rows = [line.split("\t") for line in shell("gzip", "-dcf", path).stdout.splitlines() if not line.startswith("##")]
    return pd.DataFrame(
        [[call.count("1") for call in row[9:]] for row in rows[1:]], [row[2] for row in rows[1:]], rows[0][9:]
    )


class Cohort:
    """Edit the attributes, then `run`. Each gene has six cis-SNPs of its own."""

    def __init__(self, folder, n_donors=90, n_tissues=4, n_genes=3, seed=0, uneven=True):
        rng = np.random.default_rng(seed)
        self.folder, self._count = folder, 0
        self.donors = [f"GTEX-{index:03d}A" for index in range(n_donors)]
        pos = [5_000_000 * (gene + 1) + 1000 * snp for gene in range(n_genes) for snp in range(6)]
        self.sites = pd.DataFrame({"chrom": "chr1", "pos": pos, "id": [f"rs{p}" for p in pos], "ref": "A", "alt": "G"})
        self.dosage = pd.DataFrame(linked_dosages(rng, len(pos), n_donors, 0.4), pos, self.donors)
        self.tss = {f"ENSG{gene:011d}.4": 5_000_000 * (gene + 1) + 2500 for gene in range(n_genes)}
        self.expression, self.covariates = {}, {}
        for index in range(n_tissues):
            have = [donor for donor in self.donors if not uneven or index == 0 or rng.random() < 0.75]
            covariates = pd.DataFrame(rng.normal(size=(2, len(have))).round(4), ["PC1", "PC2"], have)
            signal = self.dosage[have].to_numpy()[1::6] * rng.normal(0.9, 0.2, (n_genes, 1))
            values = signal + 0.5 * covariates.sum().to_numpy() + rng.normal(size=signal.shape)
            self.expression[f"T{index}"] = pd.DataFrame(values.round(5), list(self.tss), have)
            self.covariates[f"T{index}"] = covariates
        self.gene_chrom = "chr1"

    def path(self, name):
        self._count += 1
        return self.folder / f"{self._count}-{name}"

    def bed(self, tissue):
        values = self.expression[tissue]
        tss = np.array([self.tss[gene] for gene in values.index])
        where = pd.DataFrame(
            {"#chr": self.gene_chrom, "start": tss - 1, "end": tss, "gene_id": values.index}, values.index
        )
        return pd.concat([where, values], axis=1)

    def vcf(self):
        records = [(*site, gt(row)) for site, row in zip(self.sites.values, self.dosage.values, strict=True)]
        return vcf_text(list(self.dosage), records, self.sites.chrom.unique())

    def write(self):
        """Return the inputs by option name."""
        folder = self.path("inputs")
        inputs = {"genotypes": folder / "genotypes.vcf", "expression": folder / "expression"}
        inputs["expression"].mkdir(parents=True)
        inputs["genotypes"].write_text(self.vcf())
        for tissue in self.expression:
            self.bed(tissue).to_csv(inputs["expression"] / f"{tissue}.v8.bed", sep="\t", index=False, na_rep="NA")
        for tissue, values in self.covariates.items():
            inputs.setdefault("covariates", folder / "covariates").mkdir(exist_ok=True)
            values.to_csv(inputs["covariates"] / f"{tissue}.v8.covariates.txt", sep="\t", index_label="ID", na_rep="NA")
        return inputs

    def run(self, *options, inputs=None, out=None, cv=False):
        out = out or self.path("run")
        self.log = ebtwas(
            "run", *flags(inputs or self.write()), "--out", out, "--cv" if cv else "--no-cv", *options
        ).stderr
        return out

    def weights(self, *options, inputs=None, method="ls"):
        return weights(self.run("--selection=window", f"--method={method}", *options, inputs=inputs), method)

    def refusal(self, *options, inputs=None):
        return refused("run", *flags(inputs or self.write()), "--out", self.path("run"), *options)

    def regression(self, gene, tissue, donors=None):
        """The gene's SNP positions, and its SNPs, covariates with an intercept, and expression, by donor."""
        y = self.expression[tissue].loc[gene].dropna()
        y = y if donors is None else y[y.index.isin(donors)]
        x = self.dosage.loc[abs(self.dosage.index - self.tss[gene]) <= 1_000_000, y.index].T
        known = self.covariates[tissue][y.index].T.to_numpy(float) if self.covariates else np.empty((len(y), 0))
        return x.columns, x.to_numpy(float), np.column_stack([np.ones(len(y)), known]), y.to_numpy()


def flags(inputs):
    return [f"--{name}={path}" for name, path in inputs.items()]


def naive_ls(effects, q, bandwidth=None):
    """The paper's section 2 with Theorems 6 and 9, term by term, clipped."""
    from scipy.linalg import sqrtm

    n, p = effects.shape
    root = sqrtm(q).real
    z = effects @ np.linalg.inv(root)
    values, vectors = np.linalg.eigh(z.T @ z / n)
    inverse = 1 / values[max(p - n, 0) :]
    h = bandwidth or min(p / n, n / p) ** 0.7 / p**0.35
    d = [(p / n - 1) * inverse.mean()] * max(p - n, 0)
    for x in inverse:
        g = sum(k * (k - x) / ((k - x) ** 2 + h**2 * k**2) for k in inverse) / len(inverse)
        d.append((1 - p / n) * x + p / n * x * 2 * g if p <= n else (p / n - 1) * x + 2 * x * g)
    return (z - z @ vectors @ np.diag(np.clip(d, 0, 1)) @ vectors.T) @ root


def assert_same_results(run, expected):
    for name in ("variants", "weights", "scores", "genes", "ols"):
        assert len(table(expected, name)) > 0
        pd.testing.assert_frame_equal(table(run, name), table(expected, name), check_exact=True)


def rewrite(path, save):
    content = save(path.read_text())
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
