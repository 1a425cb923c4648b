# snakemake --profile profiles/cluster-generic
executor: cluster-generic

# EDIT: the three commands are written for Slurm. Put your scheduler's own in their place, with
# your account and queue. The first must print the job's id; the runtime is in minutes.
# On a federation, sbatch prints id;cluster, and the id alone is unique there.
cluster-generic-submit-cmd: >-
  mkdir -p .snakemake/cluster-logs &&
  sh -c 'id=$(sbatch --parsable --output=.snakemake/cluster-logs/%j.log
  --cpus-per-task={threads} --mem={resources.mem_mb} --time={resources.runtime} "$0") &&
  echo "$id" | cut -d";" -f1'
# Given the id, print success, running or failed. Without this, a killed job is awaited for ever.
# Only a final state ends a job, so a scheduler that does not answer is asked again. A job that
# Slurm has forgotten counts as a success, after which Snakemake judges it by its files.
# Snakemake first tries each value as a file name, so the part before a first / must stay short.
cluster-generic-status-cmd: >-
  sh -c 'case $( (squeue </dev/null --all --federation -h -t all -o %T -j "${0%%;*}" 2>&1 ||
  echo no answer) | grep -v REVOKED) in
  ""|*COMPLETED|*"Invalid job id"*) echo success;;
  *_FAIL|*FAILED|*CANCELLED|*DEADLINE|*OUT_OF_MEMORY|*PREEMPTED|*TIMEOUT) echo failed;;
  *) echo running;; esac'
cluster-generic-cancel-cmd: scancel

jobs: 200 # in the queue at once
local-cores: 2 # for merging and plotting, which stay on this machine

# Twenty short jobs share a place in the queue. Without `cores` they would ask for twenty CPUs.
group-components:
  short: 20
  further: 10 # the jobs of `refine` and `solve`
cores: 1

retries: 2 # each with more time and memory
rerun-incomplete: true
latency-wait: 60 # for a network file system to show a new file
scheduler: greedy
logger: blochtrack # a progress bar in place of the messages about each job
