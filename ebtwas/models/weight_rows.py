"""Published weights as columns, with a row for each weight."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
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
    marginal_z: Array

    def filter(self, keep: Array) -> "WeightRows":
        """Without the sites that no weight is left for."""
        used, site = np.unique(self.site[keep], return_inverse=True)
        columns = {name: getattr(self, name)[keep] for name in ("gene", "tissue", "weight", "marginal_z")}
        return replace(self, sites=self.sites.take(used), site=site, **columns)
