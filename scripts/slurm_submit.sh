#!/usr/bin/env bash
# `ebtwas submit`, with its options taken from the environment.
#
#   slurm_submit.sh SHARDS RUN --genotypes FILE --expression DIR [other options of `ebtwas submit`]
#
# Environment:
#   EBTWAS         the command (default: ebtwas)
#   PREPARE_FLAGS, SHARD_FLAGS, MERGE_FLAGS   sbatch options of each job
#   ARRAY          the shards to run, as `ebtwas merge` lists them (default: all)
# The merge job's ID is printed on standard output. Submitting again resumes.
set -euo pipefail
if [ $# -lt 3 ] || ! [[ $1 =~ ^[1-9][0-9]*$ ]]; then
  sed -n '2,10s/^# \{0,1\}//p' "$0" >&2
  exit 2
fi
ebtwas=${EBTWAS:-ebtwas}
if [ -f "$ebtwas" ]; then here=("$ebtwas"); else read -ra here <<<"$ebtwas"; fi
exec "${here[@]}" submit "--command=$ebtwas" "--array=${ARRAY:-}" "--prepare-flags=${PREPARE_FLAGS:-}" \
  "--shard-flags=${SHARD_FLAGS:-}" "--merge-flags=${MERGE_FLAGS:-}" "$@"
