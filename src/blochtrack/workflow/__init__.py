"""What the Snakemake rules ask, the command behind them, and the files that they write."""

from blochtrack.support.files import template

SNAKEFILE = str(template() / "workflow" / "Snakefile")
