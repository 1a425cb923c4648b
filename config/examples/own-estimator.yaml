# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# An estimator and a window of one's own. Running this config runs own-estimator.py.
target_stderr: 5e-4
studies:
  - name: own-estimator
    kind: binned
    eta: 0.5
    algorithm: [optimal, kalman, config/examples/own-estimator.py:clipped]
    parameters:
      tau: {start: 0.15, stop: 1, points: 7, spacing: log}
      limit: [0.1, 1, 3]
    delta_t: 0.05

  - name: own-window
    kind: windows
    eta: 0.5
    window: [triangular, config/examples/own-estimator.py:stretched]
    parameters: {power: [0.7, 1, 2]}
    tau: {start: 0.1, stop: 2, points: 12, spacing: log}
