"""Models, a GWAS and LD in; one result in memory out.

`analysis` tests each model (`testing`), combines each gene's tissues (`genes`), and fine-maps each region (`loci`).
"""
