"""One gene's expression by the genotype of its lead variant, in the tissues where that is strongest."""

import numpy as np
from matplotlib.figure import FigureBase

from ebtwas.evaluation.eqtl import GeneEqtls
from ebtwas.output.figures import short

INCHES = 2.4  # the height that it needs
MOST_TISSUES = 4
JITTER = 0.15


def draw_by_genotype(figure: FigureBase, gene: GeneEqtls, tissue_names: list[str]) -> None:
    lead, tissues = gene.strongest()
    dosage, expression = gene.by_genotype(lead)
    ref, alt, name = (gene.loaded.sites[column][lead] for column in ("ref", "alt", "variant_id"))
    ploidy = gene.calls["ploidy"][lead].as_py()
    labels = ["/".join([short(ref, 5)] * (ploidy - n) + [short(alt, 5)] * n) for n in range(ploidy + 1)]
    jitter = np.random.default_rng(0).uniform(-JITTER, JITTER, len(dosage))
    panels = figure.subplots(1, min(len(tissues), MOST_TISSUES), squeeze=False)[0]
    for panel, tissue in zip(panels, tissues, strict=False):
        has_value = ~np.isnan(expression[tissue])
        groups = [expression[tissue, has_value & (dosage.round() == n)] for n in range(ploidy + 1)]
        panel.plot(dosage.round() + jitter, expression[tissue], ".", markersize=2.5, alpha=0.5)
        panel.boxplot(groups, positions=range(ploidy + 1), widths=0.5, showfliers=False, medianprops={"color": "k"})
        panel.set_xticks(range(ploidy + 1), [f"{text}\n{len(of)}" for text, of in zip(labels, groups, strict=True)])
        panel.set_title(f"{short(tissue_names[tissue], 24)}, p = {gene.tests.pval(tissue, lead):.1e}", size=8)
    panels[0].set_ylabel("expression, net of covariates")
    figure.supxlabel(f"genotype at {short(name)}, and donors", size=9)
