use rule simulate as fit_record with:
    wildcard_constraints:
        study=RUN.names("fit"),


use rule merge as merge_fit with:
    output:
        touch(FOLDER / "logs/merge.done"),
        update(FOLDER / "fit.parquet"),
        # Only what a rule declares reaches a storage. Elsewhere, Snakemake leaves the folder alone.
        [directory(FOLDER / "setups")] if RUN.has_storage else [],
        report(
            update(FOLDER / "summary.csv"),
            caption="../report/summary.rst",
            category="{study}",
            labels={"result": "summary"},
        ),
    wildcard_constraints:
        study=RUN.names("fit"),
    localrule: True


use rule plot as plot_fit with:
    input:
        FOLDER / "fit.parquet",
        FOLDER / "summary.csv",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/fit.rst",
            category="{study}",
            labels={"result": "fitted parameters"},
        ),
        update(FOLDER / "figure.pdf"),
    wildcard_constraints:
        study=RUN.names("fit"),
    localrule: True
