"""Check, join, ingest and filter the inputs."""
