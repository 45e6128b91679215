"""Published weights as columns, with a row for each weight."""

from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from ebtwas.arrays import Array


@dataclass(frozen=True)
class WeightRows:
    path: Path  # for messages
    genes: list[str]
    tissues: list[str]
    sites: pa.Table
    # Each weight's place in those three:
    gene: Array
    tissue: Array
    site: Array
    weight: Array
