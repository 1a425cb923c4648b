use rule simulate as read_out with:
    wildcard_constraints:
        study=RUN.names("readout"),


use rule merge as merge_readout with:
    output:
        touch(FOLDER / "logs/merge.done"),
        update(FOLDER / "readout.parquet"),
        update(FOLDER / "weights.parquet"),
        report(
            update(FOLDER / "summary.csv"),
            caption="../report/summary.rst",
            category="{study}",
            labels={"result": "summary"},
        ),
    wildcard_constraints:
        study=RUN.names("readout"),
    localrule: True


use rule plot as plot_readout with:
    input:
        FOLDER / "readout.parquet",
        FOLDER / "summary.csv",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/readout.rst",
            category="{study}",
            labels={"result": "readout errors"},
        ),
        update(FOLDER / "figure.pdf"),
    wildcard_constraints:
        study=RUN.names("readout"),
    localrule: True
