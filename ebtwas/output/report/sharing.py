"""The heat map of how far each pair of tissues shares its eQTLs."""

import numpy as np
from matplotlib.figure import Figure

from ebtwas.arrays import Array
from ebtwas.models.interface import genotype_sd
from ebtwas.models.trained import RunModels
from ebtwas.output.figures import new_figure, short
from ebtwas.stats.finemap.sharing import count_shared
from ebtwas.store.parquet import open_table
from ebtwas.store.run import Run

LEAST_EQTLS = 5  # A pair of tissues with fewer is left blank.
MOST_WITH_NUMBERS = 12  # With more tissues, the cells are too small for text.


def sharing_of_effects(run: Run, tissues: list[str]) -> Array:
    """Tissues x tissues: the share of the eQTLs of either tissue that have about the same effect in both."""
    counts = np.zeros((2, len(tissues), len(tissues)))
    with open_table(run.output("effects")) as file:
        for group in range(file.num_row_groups):  # Each holds whole genes.
            rows = file.read_row_group(group, ["gene_id", "set", "tissue", "effect", "lfsr"]).to_pandas()
            if len(rows):
                wide = rows.pivot(index=["gene_id", "set"], columns="tissue")
                counts += count_shared(*(wide[name].reindex(columns=tissues).to_numpy() for name in ("effect", "lfsr")))
    shared, compared = counts
    return shared / np.where(compared >= LEAST_EQTLS, compared, np.nan)


def similarity_of_weights(models: RunModels) -> Array:
    """The cosine between two tissues' standardised weights, averaged over the genes that have both."""
    total, count = np.zeros((2, len(models.tissues), len(models.tissues)))
    sd = genotype_sd(models.sites)
    tissue_numbers = {name: index for index, name in enumerate(models.tissues)}
    for model in models:
        standardised = model.weights * sd[model.variants]
        unit = standardised / np.linalg.norm(standardised, axis=1, keepdims=True)
        numbers = [tissue_numbers[name] for name in model.tissues]
        cells = np.ix_(numbers, numbers)
        total[cells] += unit @ unit.T
        count[cells] += 1
    return total / np.where(count > 0, count, np.nan)


def sharing_figure(sharing: Array, tissues: list[str], label: str) -> Figure:
    from scipy.cluster.hierarchy import leaves_list, linkage

    # Similar tissues stand side by side.
    distances = 1 - np.nan_to_num(sharing)[np.triu_indices(len(tissues), 1)].clip(max=1)
    order = leaves_list(linkage(distances, "average"))
    shown = np.where(np.eye(len(tissues), dtype=bool), np.nan, sharing[np.ix_(order, order)])
    lowest = np.nan_to_num(shown, nan=1).min()
    side = min(3.2 + 0.16 * len(tissues), 16)
    figure = new_figure(side + 1, side)
    panel = figure.subplots()
    # The colours span at least 0.2, so that tiny differences do not look large.
    scale_start = min(np.floor(10 * lowest) / 10, 0.8)
    image = panel.imshow(shown, cmap="viridis", vmin=scale_start, vmax=1)
    names = [short(tissues[index], 30) for index in order]
    panel.set_xticks(np.arange(len(names)), names, rotation=90, size=8)
    panel.set_yticks(np.arange(len(names)), names, size=8)
    if len(tissues) <= MOST_WITH_NUMBERS:
        for row, column in np.argwhere(~np.isnan(shown)):
            colour = "black" if shown[row, column] > (scale_start + 1) / 2 else "white"
            panel.text(column, row, f"{shown[row, column]:.2f}", ha="center", va="center", size=6, color=colour)
    figure.colorbar(image, shrink=0.6, label=label)
    return figure
