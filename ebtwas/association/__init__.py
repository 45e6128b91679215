"""Test genes against a GWAS."""
