target_stderr: 0.003
studies:
  - name: noisy
    kind: binned
    setup:
      detectors: [{axis: z, tau_meas: 0.6, eta: 0.6}]
      rabi: [0, 5, 0]
      noise: {rabi.y: {size: 1, time: 5}}
      leakage: {rate: 0.02, time: 2}
    sweep: {noise.rabi.y.size: [0.5, 1]}
    assumed: {noise.rabi.y.time: [0.2, 5]}
    algorithm: bayes
    delta_t: 0.1
  - {name: fitted, kind: binned, setup: fitted.yaml, algorithm: kalman, delta_t: 0.1, latency: [0, 0.2]}
