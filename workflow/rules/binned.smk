use rule simulate as simulate_binned with:
    wildcard_constraints:
        study=RUN.names("binned"),


use rule merge as merge_binned with:
    output:
        touch(FOLDER / "logs/merge.done"),
        update(FOLDER / "fidelity.parquet"),
        report(
            update(FOLDER / "summary.csv"),
            caption="../report/summary.rst",
            category="{study}",
            labels={"result": "summary"},
        ),
    wildcard_constraints:
        study=RUN.names("binned"),
    localrule: True


use rule plot as plot_binned with:
    input:
        FOLDER / "fidelity.parquet",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/binned.rst",
            category="{study}",
            labels={"result": "fidelity of binned algorithms"},
        ),
        update(FOLDER / "figure.pdf"),
    wildcard_constraints:
        study=RUN.names("binned"),
    localrule: True
