# Two rules for each study: merge_NAME writes its tables, and plot_NAME its figures.


def output_of(name, file):
    """A study's file. The report shows those that people read, each with its caption."""
    stem, path = Path(file).stem, RUN.path(name, file)
    if not file.endswith((".csv", ".png")):
        return path
    caption = RUN.studies[name].kind if stem == "figure" else "export" if "/" in file else stem
    return report(path, f"../report/{caption}.rst", category=name, labels={"result": stem})


for NAME, STUDY in RUN.studies.items():
    # Only what a rule declares reaches a storage. Elsewhere, Snakemake would empty the folder.
    SUBFOLDERS = [STUDY.subfolder] if STUDY.subfolder and RUN.has_storage else []

    rule:
        name:
            f"merge_{NAME}"
        input:
            [RUN.path(NAME, f"parts/{part}") for part in STUDY.parts],
            trigger=local(STUDY.trigger),
        output:
            [output_of(NAME, file) for file in STUDY.table_files if file != "summary.csv"],
            [directory(RUN.path(NAME, subfolder)) for subfolder in SUBFOLDERS],
            summary=output_of(NAME, "summary.csv"),
        log:
            RUN.path(NAME, "logs/merge.log"),
        priority: 1
        localrule: True
        threads: 1
        resources:
            **RUN.table_resources(STUDY),
        params:
            provenance=RUN.provenance(STUDY),
        shell:
            COMMAND + " merge {log:q} {output.summary:q} {input.trigger:q}"

    rule:
        name:
            f"plot_{NAME}"
        input:
            [RUN.path(NAME, file) for file in STUDY.table_files],
        output:
            [output_of(NAME, file) for file in STUDY.figure_files],
        log:
            RUN.path(NAME, "logs/plot.log"),
        priority: 1
        localrule: True
        threads: 1
        resources:
            **RUN.table_resources(STUDY),
        params:
            kind=STUDY.kind,
            code=STUDY.code["plot"],
        shell:
            COMMAND + " plot {log:q} {params.kind} {params.code} {output:q}"
