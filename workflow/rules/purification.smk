use rule simulate as simulate_purification with:
    wildcard_constraints:
        study=RUN.names("purification"),


use rule merge as merge_purification with:
    output:
        touch(FOLDER / "logs/merge.done"),
        update(FOLDER / "purity.parquet"),
        update(FOLDER / "distribution.parquet"),
        report(
            update(FOLDER / "summary.csv"),
            caption="../report/summary.rst",
            category="{study}",
            labels={"result": "summary"},
        ),
    wildcard_constraints:
        study=RUN.names("purification"),
    localrule: True


use rule plot as plot_purification with:
    input:
        FOLDER / "purity.parquet",
        FOLDER / "distribution.parquet",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/purification.rst",
            category="{study}",
            labels={"result": "purity against time"},
        ),
        update(FOLDER / "figure.pdf"),
        report(
            update(FOLDER / "distribution.png"),
            caption="../report/distribution.rst",
            category="{study}",
            labels={"result": "distribution of the purity"},
        ),
        update(FOLDER / "distribution.pdf"),
    wildcard_constraints:
        study=RUN.names("purification"),
    localrule: True
