"""What a run borrowed from external models, for its report."""

from typing import Any

import pandas as pd

from ebtwas.store.run import Run

LISTED_MODELS = 5000  # A browser opens a table of so many at once, and support.parquet has them all.
MOSTLY = 2 / 3
CONTRADICTING_Z = -2


def borrowed_facts(run: Run) -> dict[str, Any]:
    carry_over = pd.read_parquet(run.require("carry_over"))
    sources = carry_over.groupby("outside_tissue", sort=False).agg(
        n_genes=("n_genes", "first"), t=("t", "max"), used=("used", "first")
    )
    shares = carry_over.pivot(index="outside_tissue", columns="tissue", values="share")
    sources = sources.assign(total=shares.sum(axis=1)).sort_values(["total", "t"], ascending=False)
    support = pd.read_parquet(run.require("support"))
    kinds = {
        "n_models": support["own_share"].notna(),
        "own": support["own_share"] > MOSTLY,
        "borrowed": support["own_share"] < 1 - MOSTLY,
        "contradicted": support["outside_z"] < CONTRADICTING_Z,
    }
    return {
        "tissues": list(shares.columns),
        "sources": [(row, shares.loc[row.Index].tolist()) for row in sources.itertuples()],
        "n_used": int(sources["used"].sum()),
        "by_tissue": list(pd.DataFrame(kinds).groupby(support["tissue"]).sum().itertuples()),
        "n_models": len(support),
        "models": list(support.head(LISTED_MODELS).itertuples()),
    }
