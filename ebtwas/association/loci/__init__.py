"""Which genes are causal: resolve each signal of a GWAS between genes and single variants."""
