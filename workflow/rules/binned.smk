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
        FOLDER / "summary.csv",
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


rule derive_kalman:
    input:
        lambda wildcards: RUN.study(wildcards).plan_file,
    output:
        touch(FOLDER / "logs/kalman.done"),
        table=update(FOLDER / "kalman.parquet"),
    log:
        FOLDER / "logs/kalman.log",
    wildcard_constraints:
        study=RUN.names("binned"),
    localrule: True
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=RUN.table_memory,
        runtime=RUN.table_minutes,
    shell:
        '"$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command derive {log:q} {input:q} {output.table:q}'
