# The three steps of every study. The rules of each kind inherit from these, and add their files
# and `localrule`, which is not inherited.
# Tables and figures are flagged `update`, so that a failed job leaves the earlier ones in place.
# A `.done` file then says whether they are current.


rule write_plan:
    output:
        FOLDER / "parts/plan-{digest}.json",
    log:
        FOLDER / "logs/plan-{digest}.log",
    priority: 1
    localrule: True
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=100,
        runtime=1,
    params:
        spec=lambda wildcards: RUN.study(wildcards).description,
    shell:
        'printf %s {params.spec:q} | "$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command '
        "write_plan {log:q} {output:q}"


rule prepare:
    output:
        FOLDER / "parts/{part}.npz",
    log:
        FOLDER / "logs/{part}.log",
    priority: 1
    group:
        RUN.group
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=RUN.job_memory,
        runtime=RUN.job_minutes,
    params:
        kind=lambda wildcards: RUN.study(wildcards).kind,
        spec=lambda wildcards: RUN.job(wildcards).spec,
    shell:
        'printf %s {params.spec:q} | "$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command '
        "prepare {log:q} {params.kind} {output:q}"


rule simulate:
    input:
        lambda wildcards: RUN.job(wildcards).inputs,
    output:
        FOLDER / "parts/{part}.parquet",
    log:
        FOLDER / "logs/{part}.log",
    wildcard_constraints:
        study=RUN.names(None),
    priority: RUN.job_priority
    group:
        RUN.group
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=RUN.job_memory,
        runtime=RUN.job_minutes,
    params:
        kind=lambda wildcards: RUN.job(wildcards).runner,
        spec=lambda wildcards: RUN.job(wildcards).spec,
        files=RUN.files,
        dates=lambda wildcards: RUN.job(wildcards).dates,
    shell:
        'printf %s {params.spec:q} | "$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command '
        "simulate {log:q} {params.kind} {output:q} {params.files:q}"


rule merge:
    input:
        plan=lambda wildcards: RUN.study(wildcards).plan_file,
        parts=RUN.parts,
    output:
        FOLDER / "logs/merge.done",
    log:
        FOLDER / "logs/merge.log",
    wildcard_constraints:
        study=RUN.names(None),
    priority: 1
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=RUN.table_memory,
        runtime=RUN.table_minutes,
    params:
        provenance=RUN.provenance,
    shell:
        '"$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command merge {log:q} {input.plan:q}'


rule collect_solution:
    input:
        plan=lambda wildcards: RUN.study(wildcards).plan_file,
        parts=RUN.parts,
    output:
        touch(FOLDER / "logs/solution.done"),
        table=report(
            update(FOLDER / "solution.csv"),
            caption="../report/solution.rst",
            category="{study}",
            labels={"result": "solution"},
        ),
    log:
        FOLDER / "logs/solution.log",
    priority: 1
    localrule: True
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=RUN.table_memory,
        runtime=RUN.table_minutes,
    shell:
        '"$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command collect {log:q} {input.plan:q} {output.table:q}'


rule plot:
    output:
        FOLDER / "logs/plot.done",
    log:
        FOLDER / "logs/plot.log",
    wildcard_constraints:
        study=RUN.names(None),
    priority: 1
    conda:
        RUN.own_environment
    threads: 1
    resources:
        mem_mb=RUN.table_memory,
        runtime=RUN.table_minutes,
    params:
        kind=lambda wildcards: RUN.study(wildcards).kind,
        code=lambda wildcards: RUN.study(wildcards).plot_code,
    shell:
        '"$BLOCHTRACK_PYTHON" -P -m blochtrack.workflow.command plot {log:q} {params.kind} {output:q}'
