# Unlike `configfile:`, this is read in any encoding, and is found under --directory.
BLOCHTRACK_CONFIG = "config/config.yaml"


include: "workflow/Snakefile"


rule results:
    default_target: True
    input:
        rules.all.input,
