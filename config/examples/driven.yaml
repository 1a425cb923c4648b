# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# One detector on a driven qubit. A window follows only z; a filter that knows the drive does better.
target_stderr: 1e-3
studies:
  - name: driven-windows
    kind: windows
    setup: &driven
      detectors:
        - {axis: z, tau_meas: 1, eta: 0.6}
    tau: {start: 0.05, stop: 5, points: 21, spacing: log}
    sweep:
      rabi.y: [0.5, 1, 3]

  - name: driven-binned
    kind: binned
    setup: *driven
    delta_t: {start: 0.1, stop: 1.5, points: 15}
    algorithm: [bayes_vector, rotation, direction, optimal, kalman]
    sweep:
      rabi.y: [0.5, 1, 3]
