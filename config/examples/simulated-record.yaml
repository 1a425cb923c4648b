# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A record study on a SIMULATED record. For a measured one, replace `simulate` by
# `record: my-file.h5`. Times are in microseconds.
time_unit: µs
studies:
  - name: simulated-record
    kind: record
    simulate: {t_max: 10, dt: 0.05, shots: 1000}
    setup:
      detectors:
        - {name: uz, axis: z, tau_meas: 0.6, eta: 0.4}
      rabi: [0, 2.5, 0]
      t1: 60
      initial: [0, 0, 1]
    tau: {start: 0.05, stop: 2, points: 12, spacing: log}
    delta_t: [0.05, 0.1, 0.2, 0.4, 0.8]
    algorithm: [bayes_vector, rotation, direction, optimal]
    sweep:
      detectors.uz.eta: {start: 0.34, stop: 0.46, points: 7}
      rabi.y: {start: 2.35, stop: 2.65, points: 7}
