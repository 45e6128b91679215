"""VCF, BCF and PLINK files."""
