# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A tracker for a driven transmon: how wide may a bin be, and what does latency cost?
# kalman.parquet has the coefficients to load. Times are in microseconds.
time_unit: µs
studies:
  - name: real-time
    kind: binned
    target_stderr: 5e-4
    setup:
      detectors:
        - {name: uz, axis: z, tau_meas: 0.6, eta: 0.4}
      rabi: [0, 5, 0]
      t1: 60
      t_phi: 40
    algorithm: [bayes_vector, direction, optimal, kalman]
    delta_t: {start: 0.02, stop: 0.4, points: 10, spacing: log}
    latency: [0, 0.2, 0.5]
    tolerated_loss: 0.02
