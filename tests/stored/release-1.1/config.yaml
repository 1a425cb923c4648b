target_stderr: 0.003
studies:
  - name: tracker
    kind: binned
    setup: &qubit
      detectors: [{name: i, kind: fluorescence, axis: x, eta: 0.4}, {axis: z, tau_meas: 0.6}]
      rabi: [0, 3, 0]
      t1: 2
      excited_population: 0.05
      initial: [0, 0, 1]
    algorithm: [kalman, optimal]
    delta_t: [0.1, 0.4]
    latency: [0, 0.2]
    response_time: 0.05
  - {name: fit, kind: fit, setup: *qubit, simulate: {t_max: 3, dt: 0.02, shots: 500}, free: [rabi.y]}
