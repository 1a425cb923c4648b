use rule simulate as simulate_windows with:
    wildcard_constraints:
        study=RUN.names("windows"),


use rule merge as merge_windows with:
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
        study=RUN.names("windows"),
    localrule: True


use rule plot as plot_windows with:
    input:
        FOLDER / "fidelity.parquet",
        FOLDER / "summary.csv",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/windows.rst",
            category="{study}",
            labels={"result": "fidelity of windows"},
        ),
        update(FOLDER / "figure.pdf"),
    wildcard_constraints:
        study=RUN.names("windows"),
    localrule: True


use rule plot as plot_map with:
    input:
        FOLDER / "fidelity.parquet",
    output:
        touch(FOLDER / "logs/map.done"),
        report(
            update(FOLDER / "map.png"),
            caption="../report/map.rst",
            category="{study}",
            labels={"result": "map over efficiency and length"},
        ),
        update(FOLDER / "map.pdf"),
    log:
        FOLDER / "logs/map.log",
    wildcard_constraints:
        study=RUN.names("windows"),
    localrule: True
