# A rule for the jobs of each kind of study. A part's name is a hash of all that it depends on.
for KIND in dict.fromkeys(study.kind for study in RUN.studies.values()):

    rule:
        name:
            job_rule(KIND)
        input:
            RUN.earlier_parts,
            lambda wildcards: list(map(local, RUN.records(wildcards))),
        output:
            FOLDER / "parts/{part}.parquet",
        log:
            FOLDER / "logs/{part}.log",
        wildcard_constraints:
            study=RUN.names_of(KIND),
            part="[^/]+",
        priority: RUN.job_priority
        group:
            RUN.group
        threads: 1
        resources:
            mem_mb=RUN.job_memory,
            runtime=RUN.job_minutes,
        shell:
            COMMAND + " run_job {log:q} {output:q}"
