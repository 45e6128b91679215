"""Describe a run: its scores, its genes and its samples."""
