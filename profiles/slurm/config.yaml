# snakemake --profile profiles/slurm
executor: slurm

# EDIT: fill in what your cluster asks for, and remove the # signs.
# default-resources:
#   slurm_account: my-account
#   slurm_partition: my-partition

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

# sacct, the plugin's default, hangs on a cluster without accounting. squeue needs Slurm's
# MinJobAge to outlast the polling interval; its default of 300 s does. Below 120 s the plugin
# takes sacct all the same.
slurm-status-command: squeue
