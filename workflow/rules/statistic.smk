use rule simulate as simulate_statistic with:
    wildcard_constraints:
        study=RUN.names("statistic"),


use rule merge as merge_statistic with:
    output:
        touch(FOLDER / "logs/merge.done"),
        update(FOLDER / "statistic.parquet"),
        report(
            update(FOLDER / "summary.csv"),
            caption="../report/summary.rst",
            category="{study}",
            labels={"result": "summary"},
        ),
    wildcard_constraints:
        study=RUN.names("statistic"),
    localrule: True


use rule plot as plot_statistic with:
    input:
        FOLDER / "statistic.parquet",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/statistic.rst",
            category="{study}",
            labels={"result": "means"},
        ),
        update(FOLDER / "figure.pdf"),
    wildcard_constraints:
        study=RUN.names("statistic"),
    localrule: True
