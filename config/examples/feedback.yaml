# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# One z detector holds a state on the equator, as in Patti et al., Phys. Rev. A 96, 022311 (2017).
# Times are in microseconds. The best fidelity is their radius of 0.64, and a delay or a narrow
# bandwidth lowers it.
time_unit: µs
studies:
  - name: hold
    kind: feedback
    target_stderr: 0.001
    setup:
      detectors: [{axis: z, tau_meas: 0.2, eta: 0.41}]
      t_phi: 40
    target: x
    law: direct
    gain: {start: 0.55, stop: 3.12, points: 6, spacing: log}
    latency: [0, 0.01, 0.02, 0.05, 0.1]
    response_time: [0, 0.02, 0.1]
