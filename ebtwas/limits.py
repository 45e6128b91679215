"""Sizes beyond which input is refused. All lie well above real use; docs/inputs.md lists them."""

LINE_BYTES = 64 << 20
DONORS = 100_000
TISSUES = 500
SNPS_PER_GENE = 200_000
# Tissues x SNPs x SNPs of the cross-products that the least-squares methods hold.
GRAM_ENTRIES = 25_000_000
# Tissues x covariates x donors.
DESIGN_ENTRIES = 500_000_000
# What the search for mix-ups may hold of the people without expression. Beyond it they are left out of the search.
OTHER_DONORS_BYTES = 500_000_000
MAGNITUDE = 1e50
