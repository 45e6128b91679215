#!/usr/bin/env bash
# Submit a run as three dependent SLURM jobs: prepare, an array of shards, and merge.
#
#   slurm_submit.sh SHARDS RUN --genotypes FILE --expression DIR [other options of `ebtwas ingest`]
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
shards=$1 run=${2%/}
shift 2
ebtwas=${EBTWAS:-ebtwas}
logs=$run.logs

"$ebtwas" check "$@" >&2 # A typing error should show now, not after the queue.
mkdir -p "$logs"

submit() { # NAME FLAGS BODY [sbatch options]
  local name=$1 flags=$2 body=$3
  shift 3
  # shellcheck disable=SC2086 # The flags are several words.
  printf '#!/usr/bin/env bash\nset -euo pipefail\n%s\n' "$body" |
    sbatch --parsable --job-name="ebtwas-$name" --output="$logs/$name-%j.log" --kill-on-invalid-dep=yes $flags "$@" |
    cut -d';' -f1
}
printf -v command %q "$ebtwas"
printf -v where %q "$run"
printf -v options '%q ' "$@"

prepare=$(submit prepare "${PREPARE_FLAGS:---cpus-per-task=2 --mem=4G --time=4:00:00}" "
$command ingest --out $where $options
$command filter $where
$command prior $where")

stages="assign ols fit cv"
[[ " $* " == *" --no-cv "* ]] && stages="assign ols fit"
array=$(submit shard "${SHARD_FLAGS:---cpus-per-task=1 --mem=2G --time=4:00:00}" "
for stage in $stages; do $command \$stage $where --shard \$SLURM_ARRAY_TASK_ID/$shards; done" \
  --array="${ARRAY:-1-$shards}" --dependency="afterok:$prepare" --output="$logs/shard-%A-%a.log")

# After any outcome, since a failed merge is what names the shards to run again.
merge=$(submit merge "${MERGE_FLAGS:---cpus-per-task=1 --mem=2G --time=1:00:00}" "
$command merge $where --require ${stages##* }" --dependency="afterany:$array")

echo "Submitted prepare $prepare, shards $array and merge $merge. Logs are in $logs." >&2
echo "$merge"
