"""The part of `finemap`'s model that comes from models trained elsewhere. docs/methods.md states it.

A "source" is one tissue of those models. Z (sources x donors) is what they predict for the lab's donors, in the
lab's SDs of expression. With A a matrix of the lab's tissues x sources, a gene's expression is

    Y = A Z + single effects + background + noise,    A ~ sum_k w_k N(c_k M, v_k D (x) I / sources)

M says how much of each source carries over to each tissue, c scales that for the gene, and v and the diagonal D say
how far a gene and a tissue depart from it. M, w and D are learned across genes.
"""
