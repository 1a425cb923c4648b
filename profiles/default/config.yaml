# Snakemake reads this file on every run, and its keys override those of --profile.
# So it is a template that sets nothing once another profile is chosen.
__use_yte__: true
__definitions__:
  - import os, sys
  - from blochtrack.parallel import allowed_cores

?if not (any(word.startswith("--prof") for word in sys.argv) or os.environ.get("SNAKEMAKE_PROFILE")):
  logger: blochtrack # a progress bar in place of the messages about each job
  scheduler: greedy
  rerun-incomplete: true
  # Locally this stands for --cores, and gives way to both --cores and --jobs.
  jobs: ?allowed_cores()
