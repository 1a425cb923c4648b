# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# With five or more efficiencies, a windows study also draws F as a map over eta and tau.
studies:
  - name: efficiency-map
    kind: windows
    target_stderr: 1e-3
    eta: {start: 0.1, stop: 1, points: 6, spacing: log}
    tau: {start: 0.02, stop: 3, points: 24, spacing: log}
