"""Which genes are causal: at each signal of a GWAS, genes and single variants compete.

`candidates` gathers a region's competitors, `scan` finds its signals, `weighing` learns the priors from all regions
and gives the probabilities, `listing` turns signals into loci, and `ranking` ranks all genes there.
`fine_mapping` runs the five.
"""
