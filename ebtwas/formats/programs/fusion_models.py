"""Read FUSION's models: a `.pos` list, and a `.wgt.RDat` file for each gene."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ebtwas.errors import InputError, examples
from ebtwas.formats.gene_names import NO_NAMES
from ebtwas.formats.programs.published import GENES, WEIGHTS, PublishedTissue
from ebtwas.formats.programs.rdata import read_rdata
from ebtwas.formats.tables.numbers import NumberReader
from ebtwas.formats.tables.table import Table, clean_all

REQUIRED = ("WGT", "ID", "CHR", "P0", "P1")


def panels_of(path: Path) -> list[str]:
    """Those of a list with several, each of which is a tissue; or none."""
    panels = list(dict.fromkeys(row.get("PANEL", "") for row in _listing(path)))
    return panels if len(panels) > 1 else []


def read_fusion(path: Path, name: str, method: str | None, panel: str | None = None) -> PublishedTissue:
    """Each gene gets the model that FUSION would choose, unless `method` names one."""
    listed = [row for row in _listing(path) if panel is None or row["PANEL"] == panel]
    rows = list({row["WGT"]: row for row in listed}.values())
    weights: dict[str, list[Any]] = {column: [] for column in WEIGHTS.names}
    genes = []
    left_out = Counter({"rows of the list are left out: they repeat a file": len(listed) - len(rows)})
    for row, gene_id, file in zip(rows, _gene_ids(rows), _find_files(path, rows), strict=True):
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
    return _find_files(path, _listing(path))


def _gene_ids(rows: list[dict[str, Any]]) -> list[str]:
    """FUSION's own lists name a gene twice if it has several probes or introns. Those go by their files' names."""
    spellings = [
        [row["ID"] for row in rows],
        [Path(row["WGT"]).name.removesuffix(".wgt.RDat") for row in rows],
        [row["WGT"].removesuffix(".wgt.RDat") for row in rows],
    ]
    counts = [Counter(names) for names in spellings]
    return [
        next(name for name, count in zip(names, counts, strict=True) if count[name] == 1 and name not in NO_NAMES)
        for names in zip(*spellings, strict=True)
    ]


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


def _find_files(listing: Path, rows: list[dict[str, Any]]) -> list[Path]:
    """FUSION takes their folder as an option. A published list lies in it, in the files' own, or beside it."""
    subfolders = sorted(folder for folder in listing.parent.iterdir() if folder.is_dir())
    has_distinct_names = len({Path(row["WGT"]).name for row in rows}) == len(rows)
    files = []
    for row in rows:
        in_place = [listing.parent / row["WGT"], *[listing.parent / Path(row["WGT"]).name] * has_distinct_names]
        found = [file for file in in_place if file.is_file()][:1]
        if not found:
            found = [folder / row["WGT"] for folder in subfolders if (folder / row["WGT"]).is_file()]
        if len(found) > 1:
            found = [file for file in found if file.parent.name in (listing.stem, row.get("PANEL"))] or found
        if len(found) > 1:
            raise InputError(
                f"{listing}, line {row['line']}: {row['WGT']} is in several folders ({examples(found)}). Copy the "
                "list into its own, and give that copy."
            )
        if not found:
            raise InputError(
                f"{listing}, line {row['line']}: there is no file {in_place[0]}, nor one in a folder beside the list. "
                "Unpack the whole download, and put the list in the folder that its column WGT starts from."
            )
        files += found
    return files


def _read_model(path: Path, method: str | None) -> tuple[dict[str, Any], dict[str, Any]] | str:
    """Its columns of weights and its row of GENES, or else why it has none."""
    objects = read_rdata(path)
    matrix = np.nan_to_num(objects["wgt.matrix"].matrix(), posinf=np.inf, neginf=np.inf)
    performance = objects["cv.performance"].matrix()
    measures, scored = objects["cv.performance"].names()
    measures = measures or ["rsq", "pval"]  # A tibble or a data.table has lost its row names.
    methods = objects["wgt.matrix"].names()[1] or scored
    chrom, ids, _, pos, effect, other = objects["snps"].columns()[:6]
    if matrix.shape != (len(ids.data), len(methods)) or np.isinf(matrix).any():
        raise ValueError("its weights do not fit its SNPs and methods")
    r2, pval = (performance[["rsq" in name for name in measures]], performance[["pval" in name for name in measures]])
    if method and method not in methods:
        return f"they have no model {method}, but {', '.join(sorted(methods))}"
    # Without any p-value, FUSION takes the first model.
    best = methods.index(method) if method else int(np.nan_to_num(pval, nan=np.inf).min(axis=0).argmin())
    used = np.flatnonzero(matrix[:, best])
    if len(used) == 0:
        return "their model has no weights"
    z = matrix[used, methods.index("top1")] if "top1" in methods else np.full(len(used), np.nan)
    texts = {"variant_id": ids, "rsid": ids, "chrom": chrom, "ref": other, "alt": effect}
    columns: dict[str, Any] = {name: np.array(value.texts(), object)[used] for name, value in texts.items()}
    for allele in ("ref", "alt"):  # R reads a column of T alone as TRUE.
        columns[allele] = ["T" if text in ("1", "TRUE") else text.upper() for text in columns[allele]]
    columns["pos"] = np.nan_to_num(pos.numbers()[used]).clip(0).astype(int).tolist()
    columns |= {"weight": matrix[used, best].tolist(), "marginal_z": z.tolist()}
    scores = {"r2": r2[0, best], "pval": pval[0, best]} if best < len(scored) else {}
    n_samples = objects["N.tot"].numbers()[0] if "N.tot" in objects else np.nan
    return columns, {**scores, "n_samples": n_samples, "model": methods[best]}
