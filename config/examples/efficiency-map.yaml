# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# With four or more values on each of two numeric axes, a study's figure is a map over them.
studies:
  - name: efficiency-map
    kind: windows
    target_stderr: 1e-3
    eta: {start: 0.1, stop: 1, points: 6, spacing: log}
    tau: {start: 0.02, stop: 3, points: 24, spacing: log}
