"""Run stages over blocks of genes: shards, merging, status and SLURM."""
