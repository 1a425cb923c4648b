use rule simulate as simulate_feedback with:
    wildcard_constraints:
        study=RUN.names("feedback"),


use rule merge as merge_feedback with:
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
        study=RUN.names("feedback"),
    localrule: True


use rule plot as plot_feedback with:
    input:
        FOLDER / "fidelity.parquet",
        FOLDER / "summary.csv",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/feedback.rst",
            category="{study}",
            labels={"result": "fidelity of feedback"},
        ),
        update(FOLDER / "figure.pdf"),
    wildcard_constraints:
        study=RUN.names("feedback"),
    localrule: True
