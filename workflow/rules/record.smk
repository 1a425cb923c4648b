use rule simulate as track_record with:
    wildcard_constraints:
        study=RUN.names("record"),


use rule merge as merge_record with:
    output:
        touch(FOLDER / "logs/merge.done"),
        update(FOLDER / "fidelity.parquet"),
        update(FOLDER / "likelihood.parquet"),
        report(
            update(FOLDER / "summary.csv"),
            caption="../report/summary.rst",
            category="{study}",
            labels={"result": "summary"},
        ),
    wildcard_constraints:
        study=RUN.names("record"),
    localrule: True


use rule plot as plot_record with:
    input:
        FOLDER / "fidelity.parquet",
        FOLDER / "likelihood.parquet",
        FOLDER / "summary.csv",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/record.rst",
            category="{study}",
            labels={"result": "estimators and likelihood"},
        ),
        update(FOLDER / "figure.pdf"),
    wildcard_constraints:
        study=RUN.names("record"),
    localrule: True
