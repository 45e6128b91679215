"""The stages, the run directory and the workers."""
