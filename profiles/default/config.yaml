# Snakemake reads this file on every run, and its keys override those of --profile.
# So it is a template that sets nothing once another profile or executor is chosen.
__use_yte__: true
__definitions__:
  - import os, re, sys
  - |
    def given(pattern):
        return any(re.match(pattern, argument) for argument in sys.argv[1:])

?if not (given("--prof|--executor|-[kpnfFt]*e") or os.environ.get("SNAKEMAKE_PROFILE")):
  logger: blochtrack # a progress bar in place of the messages about each job
  scheduler: greedy
  rerun-incomplete: true
  # Snakemake takes --jobs for the number of cores only if that has no value.
  ?if not given("--jobs|-[kpnfFt]*j"):
    cores: all
