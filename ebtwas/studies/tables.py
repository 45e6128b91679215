"""A study's table, as a file and as text."""

from pathlib import Path

import pandas as pd

from ebtwas.formats.outputs import write_output


def write_table(table: pd.DataFrame, path: Path, digits: int = 3) -> str:
    write_output(path, table.to_csv(sep="\t", index=False, float_format="%.6g", na_rep="NA"))
    return str(table.to_string(index=False, float_format=f"{{:.{digits}f}}".format, na_rep="-"))
