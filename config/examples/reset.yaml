# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# Active reset of a warm qubit: flip it whenever the estimate says that it is excited.
# Times are in microseconds. The population that is left in the excited state is (1 - F) / 2.
time_unit: µs
studies:
  - name: reset
    kind: feedback
    target_stderr: 0.0005
    setup:
      detectors: [{axis: z, tau_meas: 0.3, eta: 0.4}]
      t1: 10
      excited_population: 0.15
    target: -z
    law: flip
    estimator: [bayes, exponential]
    tau: [0.5, 1]
    threshold: [0, 0.4, 0.8]
    delta_t: 0.1
    latency: [0.2, 0.5, 1, 2]
    max_rabi: 60
