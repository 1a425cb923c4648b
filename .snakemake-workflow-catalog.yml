usage:
  mandatory-flags:
    desc: >-
      Snakemake plans with the blochtrack package, so both must share one environment. In a clone,
      `conda env create --file environment.yml` makes it. No rule needs another.
  software-stack-deployment:
    conda: true
    apptainer: false
    apptainer+conda: false
  report: true
