"""The per-gene stages, and loading a gene's data."""
