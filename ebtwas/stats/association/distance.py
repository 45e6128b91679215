"""Which gene a causal variant acts through, by distance alone.

    D(g | v) is in proportion to (1 + d_body / 10 kb)^-0.8 (1 + d_TSS / 10 kb)^-0.4

A conditional logit on the known genes of Open Targets' gold standards, on the odd chromosomes, gives powers of 0.9 and
0.6. Such lists lean to the nearest gene, so these are milder. The two small weights are rounded up from that fit too.
"""

import numpy as np

from ebtwas.arrays import Array

SCALE = 10_000  # bases
BODY_POWER, TSS_POWER = 0.8, 0.4
REACH = 500_000  # bases from a gene's body. About one known gene in thirty lies further from its lead variant.
NON_CODING = 0.01  # the weight of such a gene, against 1 for one that codes for a protein
# A gene whose expression has competed keeps this much of its weight, since one way for it to act is then counted apart.
COMPETED = 0.5
# One that could not compete gains this much if its z passes that of every variant in the peak. On real expression, the
# gene with the largest z has about three times the odds of the nearest one.
STRONGEST = 3.0
UNLISTED = 0.01  # that of all genes out of reach, or not annotated. It keeps a lone distant gene from being sure.
# Only about half of the genes have a model, and a variant's weights sum to about 0.5.
UNLISTED_WITHOUT_ANNOTATION = 0.25


def body_distance(pos: Array | int, start: Array, end: Array) -> Array:
    """0 inside the gene."""
    return np.maximum(np.maximum(start - pos, pos - end), 0)


def by_distance(pos: Array, start: Array, end: Array, tss: Array, weight: Array, unlisted: float) -> Array:
    """D, as variants x genes. `pos` is the variants', and the next four are the genes'. A row sums to under 1."""
    from_body = body_distance(pos[:, None], start, end)
    odds = weight * (1 + from_body / SCALE) ** -BODY_POWER * (1 + np.abs(pos[:, None] - tss) / SCALE) ** -TSS_POWER
    odds *= from_body <= REACH
    return odds / (odds.sum(axis=1, keepdims=True) + unlisted)
