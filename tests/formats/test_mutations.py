"""Damaged input gives a result or a clean error, from every parser."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, ebtwas, need, shell, vcf_text
from hypothesis import given, settings
from hypothesis import strategies as st

from ebtwas.errors import InputError
from ebtwas.formats.genotypes.sources import open_genotypes, split_into_pieces
from ebtwas.formats.tables.annotation import Annotation
from ebtwas.formats.tables.expression import ExpressionFile
from ebtwas.formats.tables.sites import read_rsids


def mutate(data, edits):
    for where, length, insert in edits:
        at = int(where * len(data))
        data = data[:at] + insert + data[at + length :]
    return data


EDITS = st.lists(
    st.tuples(
        st.floats(0, 1) | st.floats(0, 0.1),
        st.sampled_from([0, 1, 3, 30, 10**6]),
        st.binary(max_size=3)
        | st.sampled_from(
            [b"\t", b"\n", b'"', b",", b" ", b"#", b"NA", b".", b"-", b"9" * 30, b"e99", b":", b"/", b"|", b"\r"]
        ),
    ),
    min_size=1,
    max_size=3,
)


@pytest.mark.parametrize(
    "target",
    [
        "genotypes",
        "expression",
        "covariates",
        "annotation",
        "snp-list",
        "gene-snps",
        "sample-map",
        "config",
        "tissue-similarity",
    ],
)
@settings(max_examples=60)
@given(edits=EDITS)
@pytest.mark.slow
def test_mutated_input_gives_weights_or_a_clean_error(tmp_path_factory, target, edits):
    cohort = Cohort(tmp_path_factory.mktemp("fuzz"), n_donors=14, n_tissues=1, n_genes=2)
    inputs, gene = cohort.write(), next(iter(cohort.tss))
    texts = {
        "annotation": f'1\tx\tgene\t5\t9\t.\t+\t.\tgene_id "{gene}";\n' * 2,
        "snp-list": "\n".join(cohort.sites.id),
        "gene-snps": f"gene\tsnp\n{gene}\trs5001000\n",
        "sample-map": "sample,donor\na,GTEX-000A\n",
        "config": 'maf = 0.01\nmethods = ["ls"]\n[cv]\nfolds = 3\n',
        "tissue-similarity": "t\tT0\nT0\t1.0\n",
    }
    if target in texts:
        inputs[target] = cohort.path("file")
        inputs[target].write_text(texts[target])
    path = next(inputs[target].iterdir()) if inputs[target].is_dir() else inputs[target]
    path.write_bytes(mutate(path.read_bytes(), edits))
    try:
        run = cohort.run("--selection=window", inputs=inputs)
    except InputError as error:
        assert str(cohort.folder) in str(error) or "--" in str(error)
    else:
        assert np.isfinite(pd.read_parquet(run / "weights.parquet").weight).all()


def read_genotypes(path):
    files = open_genotypes([path])
    return sum(len(batch) for piece in split_into_pieces(files, files[0].samples) for batch in piece.read(Counter()))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    records = [
        ("1", 5, "rs1", "A", "G", ["0|1", "1/1", "./."]),
        ("1", 6, "rs2", "A", "G,T", ["0|2", "1/1", "./1"]),
        ("1", 7, "rs3", "A", "G", "PASS", "GT:DS", ["0|1:0.9", "1:1", ".:."]),
    ]
    texts = {
        "a.vcf": vcf_text("abc", records, ["1"]),
        "a.gct": "#1.2\n2\t2\nName\tDescription\ta\tb\ng1\tx\t1\t2.5\ng2\ty\t3\t4\n",
        "genes.txt": "track name=x\n1\t4\t9\tg1\t0\t-\n1\t4\t9\tg2\n",
        "rsids.tsv": "chr\tpos\tref\talt\trsid\n1\t5\tA\tG\trs1\n1\t6\tA\tT\trs2\n",
        "x.csv": "id,a,b\n" + "".join(f"s{n},{n % 3}.5,{n * n % 7}\n" for n in range(12)),
        "summary.tsv": "gene_id tissue snp beta se n\ng t rs1 0.5 0.2 90\ng t rs3 0.1 0.2 90\ng u rs1 0.4 0.2 80\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    (folder / "y.csv").write_text(texts["x.csv"].replace(".5", ".25"))
    pd.DataFrame({"gene": ["g1", "g2"], "a": [1.0, 2], "b": [3.0, 4]}).to_parquet(folder / "a.parquet")
    need("bcftools", "plink2")
    shell("bcftools", "view", "-Oz", "-o", folder / "a.vcf.gz", folder / "a.vcf")
    shell("bcftools", "index", "-t", folder / "a.vcf.gz")
    shell("bcftools", "view", "-Ob", "-o", folder / "a.bcf", folder / "a.vcf.gz")
    for kind, most in (("bed", 2), ("pgen", 3)):
        options = ["--vcf-half-call", "m", f"--make-{kind}", "--max-alleles", most, "--out", folder / "a"]
        shell("plink2", "--vcf", folder / "a.vcf", *options)
    return folder


READERS = {
    **{name: lambda at, name=name: read_genotypes(at / name) for name in ("a.vcf", "a.vcf.gz", "a.bcf")},
    "a.vcf.gz.tbi": lambda at: read_genotypes(at / "a.vcf.gz"),
    **dict.fromkeys(["a.bed", "a.bim", "a.fam"], lambda at: read_genotypes(at / "a.bed")),
    **dict.fromkeys(["a.pvar", "a.psam"], lambda at: read_genotypes(at / "a.pgen")),
    **{name: lambda at, name=name: ExpressionFile(at / name).read() for name in ("a.gct", "a.parquet")},
    "genes.txt": lambda at: Annotation(at / "genes.txt").locus("g1"),
    "rsids.tsv": lambda at: list(read_rsids(at / "rsids.tsv")),
    "x.csv": lambda at: ebtwas("regress", at / "x.csv", at / "y.csv", "--folds=3"),
    "summary.tsv": lambda at: ebtwas(
        "fit-summary", "--summary", at / "summary.tsv", "--genotypes", at / "a.vcf", "--out", at / "fit"
    ),
}


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=150)
@given(edits=EDITS)
@pytest.mark.slow
def test_mutated_file_is_read_or_refused(originals, name, edits):
    original = (originals / name).read_bytes()
    assert READERS[name](originals)
    (originals / name).write_bytes(mutate(original, edits))
    try:
        READERS[name](originals)
    except InputError as error:
        assert str(originals) in str(error)
    finally:
        (originals / name).write_bytes(original)
