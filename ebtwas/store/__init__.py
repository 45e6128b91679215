"""The run directory: its stages, keys, paths and schemas."""
