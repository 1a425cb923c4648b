# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A thermal qubit jumps up and down under one detector. Which window follows it best?
time_unit: µs
target_stderr: 1e-3
studies:
  - name: quantum-jumps
    kind: windows
    setup: # times in microseconds
      detectors:
        - {axis: z, tau_meas: 0.3}
      t1: 10
      excited_population: 0.2
    tau: {start: 0.1, stop: 10, points: 17, spacing: log}
    sweep:
      excited_population: [0.1, 0.3]
