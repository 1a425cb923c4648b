# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A lock that keeps a Rabi oscillation in phase with a clock, while its frequency drifts.
# The integral term learns the drift. Running this config runs controllers.py.
time_unit: µs
studies:
  - name: rabi-lock
    kind: feedback
    setup:
      detectors: [{axis: z, tau_meas: 0.4, eta: 0.8}]
      rabi: [0, 8, 0]
      noise: {rabi.y: {size: 1.5, time: 3}}
    target: z
    follow_drive: true
    law: config/examples/controllers.py:lock
    parameters:
      gain: [1.5, 3.0, 6.0]
      integral: [0.0, 2.0]
    delta_t: 0.05
    target_stderr: 0.003
