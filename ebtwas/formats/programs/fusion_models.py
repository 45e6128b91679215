"""Read FUSION's models: a `.pos` list, and a `.wgt.RDat` file for each gene."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ebtwas.errors import InputError, examples
from ebtwas.formats.programs.published import GENES, WEIGHTS, PublishedTissue
from ebtwas.formats.programs.rdata import read_rdata
from ebtwas.formats.tables.numbers import NumberReader
from ebtwas.formats.tables.table import Table, clean_all

REQUIRED = ("WGT", "ID", "CHR", "P0", "P1")


def read_fusion(path: Path, name: str, method: str | None) -> PublishedTissue:
    """Each gene gets the model that FUSION would choose, unless `method` names one."""
    rows = _listing(path)
    # FUSION's own lists name a gene twice if it has several probes or introns.
    times_listed = Counter(row["ID"] for row in rows)
    weights: dict[str, list[Any]] = {column: [] for column in WEIGHTS.names}
    genes = []
    left_out: Counter[str] = Counter()
    for row in rows:
        file = _find_file(path, row)
        gene_id = row["ID"] if times_listed[row["ID"]] == 1 else file.name.removesuffix(".wgt.RDat")
        try:
            model = _read_model(file, method)
        except (KeyError, IndexError, ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"{file} is not a FUSION model ({error!r}). It needs wgt.matrix, snps and cv.performance."
            ) from None
        if isinstance(model, str):
            left_out[f"genes are left out: {model}"] += 1
            continue
        columns, scores = model
        for column, values in {**columns, "gene_id": [gene_id] * len(columns["weight"])}.items():
            weights[column].extend(values)
        genes.append({"gene_id": gene_id, "name": row["ID"], "tss": row["tss"], **scores})
    tables = pa.table(weights, WEIGHTS), pa.Table.from_pylist(genes, GENES)
    return PublishedTissue(name, path, "FUSION", *tables, is_per_sd=True, left_out=left_out)


def listed_files(path: Path) -> list[Path]:
    return [_find_file(path, row) for row in _listing(path)]


def _listing(path: Path) -> list[dict[str, Any]]:
    table = Table(path)
    lacking = [name for name in REQUIRED if name not in table.header]
    if lacking:
        raise InputError(
            f"{path} is not a FUSION list: it has no column {', '.join(lacking)}, but {examples(table.header, 8)}."
        )
    numbers = NumberReader(path, table.delimiter)
    rows = []
    for line, cells in table.rows():
        row: dict[str, Any] = dict(zip(table.header, clean_all(cells), strict=True))
        # The list gives no strand, so the gene's middle stands in. GTEx's lists have the TSS at both ends.
        row["tss"] = (numbers.position(row["P0"], line, "P0") + numbers.position(row["P1"], line, "P1")) // 2
        rows.append(row | {"line": line})
    return rows


def _find_file(listing: Path, row: dict[str, Any]) -> Path:
    """FUSION takes the files' folder as an option. Published lists lie in it, or in the folder of the files."""
    for file in (listing.parent / row["WGT"], listing.parent / Path(row["WGT"]).name):
        if file.is_file():
            return file
    raise InputError(
        f"{listing}, line {row['line']}: there is no file {listing.parent / row['WGT']}. Unpack the whole download, "
        "and keep the list beside its folder."
    )


def _read_model(path: Path, method: str | None) -> tuple[dict[str, Any], dict[str, float]] | str:
    """Its columns of weights and its scores, or else why it has none."""
    objects = read_rdata(path)
    matrix = np.nan_to_num(objects["wgt.matrix"].matrix(), posinf=np.inf, neginf=np.inf)
    performance = objects["cv.performance"].matrix()
    measures, methods = (names.texts() for names in objects["cv.performance"].attribute("dimnames"))
    chrom, ids, _, pos, effect, other = objects["snps"].data[:6]
    if matrix.shape != (len(ids.data), len(methods)) or np.isinf(matrix).any():
        raise ValueError("its weights do not fit its SNPs and methods")
    r2, pval = (performance[["rsq" in name for name in measures]], performance[["pval" in name for name in measures]])
    least_p = np.nan_to_num(pval, nan=np.inf).min(axis=0)
    if method and method not in methods:
        return f"they have no model {method}, but {', '.join(sorted(methods))}"
    if not method and np.isinf(least_p).all():
        return "no model of theirs was scored"
    best = methods.index(method) if method else int(least_p.argmin())
    weights = matrix[:, best].copy()
    if methods[best].startswith("top1"):  # The column holds every SNP's z, and means the best one alone.
        weights[np.arange(len(weights)) != np.abs(weights).argmax()] = 0
    used = np.flatnonzero(weights)
    if len(used) == 0:
        return "their model has no weights"
    z = matrix[used, methods.index("top1")] if "top1" in methods else np.full(len(used), np.nan)
    texts = {"variant_id": ids, "rsid": ids, "chrom": chrom, "ref": other, "alt": effect}
    columns: dict[str, Any] = {name: np.array(value.texts(), object)[used] for name, value in texts.items()}
    for allele in ("ref", "alt"):  # R reads a column of T alone as TRUE.
        columns[allele] = ["T" if text in ("1", "TRUE") else text.upper() for text in columns[allele]]
    columns |= {"pos": np.maximum(pos.data[used], 0).astype(int).tolist(), "weight": weights[used].tolist()}
    n_samples = float(objects["N.tot"].data[0]) if "N.tot" in objects else np.nan
    scores = {"r2": float(r2[0, best]), "pval": float(pval[0, best]), "n_samples": n_samples}
    return columns | {"marginal_z": z.tolist()}, scores
