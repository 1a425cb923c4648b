# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# How well would 2,000 SIMULATED shots determine the drive and the efficiency? For a night's files,
# replace `simulate` and `eta` by `record: data/run-*.h5`. Times are in microseconds.
time_unit: µs
studies:
  - name: fit-precision
    kind: fit
    simulate: {t_max: 4, dt: 0.02, shots: 2000}
    eta: [0.2, 0.4, 0.6, 0.8]
    setup:
      detectors:
        - {name: uz, axis: z, tau_meas: 0.6}
      rabi: [0, 5, 0]
      initial: [0, 0, 1]
    free: [rabi.y, detectors.uz.eta]
