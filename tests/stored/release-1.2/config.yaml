target_stderr: 0.003
studies:
  - {name: loop, kind: feedback, eta: 0.5, law: [direct, flip], gain: [1, 2], delta_t: 0.1, latency: [0, 0.15]}
  - name: readout
    kind: readout
    setup: {detectors: [{axis: z, tau_meas: 0.1}], t1: 20}
    simulate: {t_max: 1, dt: 0.1, shots: 400}
