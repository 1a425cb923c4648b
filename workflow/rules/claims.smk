CLAIMS = Path(RUN.results, [*RUN.of_kind("claims"), "claims"][0])


use rule simulate as simulate_claims with:
    wildcard_constraints:
        study=RUN.names("claims"),


use rule merge as merge_claims with:
    output:
        touch(FOLDER / "logs/merge.done"),
        update(FOLDER / "claims.parquet"),
        update(FOLDER / "trajectory.parquet"),
        update(FOLDER / "sphere.parquet"),
        update(FOLDER / "correlators.parquet"),
        report(
            update(FOLDER / "summary.csv"),
            caption="../report/summary.rst",
            category="{study}",
            labels={"result": "summary"},
        ),
    wildcard_constraints:
        study=RUN.names("claims"),
    localrule: True


use rule plot as plot_claims with:
    input:
        FOLDER / "claims.parquet",
        FOLDER / "trajectory.parquet",
        FOLDER / "sphere.parquet",
        FOLDER / "correlators.parquet",
    output:
        touch(FOLDER / "logs/plot.done"),
        report(
            update(FOLDER / "figure.png"),
            caption="../report/verdicts.rst",
            category="{study}",
            labels={"result": "claims at a glance"},
        ),
        update(FOLDER / "figure.pdf"),
        report(
            update(FOLDER / "trajectory.png"),
            caption="../report/trajectory.rst",
            category="{study}",
            labels={"result": "one trajectory"},
        ),
        update(FOLDER / "trajectory.pdf"),
        report(
            update(FOLDER / "sphere.png"),
            caption="../report/sphere.rst",
            category="{study}",
            labels={"result": "diffusion on the sphere"},
        ),
        update(FOLDER / "sphere.pdf"),
        report(
            update(FOLDER / "correlators.png"),
            caption="../report/correlators.rst",
            category="{study}",
            labels={"result": "correlators"},
        ),
        update(FOLDER / "correlators.pdf"),
    wildcard_constraints:
        study=RUN.names("claims"),
    localrule: True


rule export_claims:
    input:
        CLAIMS / "claims.parquet",
    output:
        touch(CLAIMS / "logs/export.done"),
        csv=report(
            update(Path(RUN.results, "claims.csv")),
            caption="../report/claims.rst",
            category=CLAIMS.name,
            labels={"result": "table of claims"},
        ),
    log:
        CLAIMS / "logs/export.log",
    localrule: True
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=300,
        runtime=2,
    shell:
        '"$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command export {log:q} {input:q} {output.csv:q}'
