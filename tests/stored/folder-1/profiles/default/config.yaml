# Snakemake reads this file on every run, and its keys override those of --profile.
# So it is a template that sets nothing once another profile or executor is chosen.
__use_yte__: true
__definitions__:
  - import os, sys
  - |
    def given(*flags):
        return any(argument.startswith(flags) for argument in sys.argv[1:])

?if not (given("--profile", "--executor", "-e") or os.environ.get("SNAKEMAKE_PROFILE")):
  scheduler: greedy
  rerun-incomplete: true
  ?if not given("--jobs", "-j"):
    cores: all
