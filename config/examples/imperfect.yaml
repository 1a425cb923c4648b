# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# The paper's setup, with the x detector tilted towards z or weakened step by step.
target_stderr: 1e-3
studies:
  - name: tilted
    kind: windows
    eta: [1, 0.5]
    window: exponential
    tau: &taus {start: 0.05, stop: 3, points: 20, spacing: log}
    sweep:
      detectors.ux.axis.z: [0, 0.5, 1, 2] # the axis is [1, 0, this], normalised

  - name: weakened
    kind: windows
    window: exponential
    tau: *taus
    sweep:
      detectors.ux.tau_meas: [1, 2, 4, 8]
