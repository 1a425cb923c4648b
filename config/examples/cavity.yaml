# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# What does it cost to ignore the cavity? The estimators take it to be infinitely fast, and are
# scored against the true state. Times are in microseconds, and rates are angular.
time_unit: µs
studies:
  - name: cavity
    kind: binned
    target_stderr: 2e-3
    setup:
      detectors:
        - {axis: z, tau_meas: 1, eta: 0.8, cavity: {linewidth: 10, chi: 0.5}}
      rabi: [0, 3, 0]
    algorithm: [bayes_vector, direction, kalman]
    delta_t: 0.2
    sweep:
      detectors.uz.cavity.linewidth: [5, 10, 20, 40]
