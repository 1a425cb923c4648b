seed: 7
target_stderr: 3e-3
studies:
  - {name: purity, kind: purification, eta: 0.5, t_max: 1, t_points: 5, shards: 2}
  - {name: windows, kind: windows, eta: 1, window: exponential, tau: [0.3, 0.6, 1.2]}
  - name: binned
    kind: binned
    setup:
      detectors:
        - {name: uz, axis: z, tau_meas: 0.6, eta: 0.4, phase_backaction: 0.5}
        - {name: ux, axis: [1, 0, 1], delta_u: 2, spectral_density: 1.6, gamma: 0.3}
      rabi: [0, 1, 0]
      t1: 60
      t_phi: 40
    delta_t: {start: 0.2, stop: 0.4, points: 2}
    algorithm: [bayes_vector, direction]
    sweep:
      detectors.uz.tau_meas: 0.8
  - name: record
    kind: record
    simulate: {t_max: 5, dt: 0.05, shots: 100}
    tau: [0.3, 0.6]
    delta_t: 0.2
    sweep:
      detectors.uz.eta: [0.7, 0.8, 0.9, 1]
