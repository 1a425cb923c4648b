# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A reset in rounds: measure for some bins, and flip the qubit if the sum says that it is excited.
# Short rounds act sooner, and long ones err less. Running this config runs controllers.py.
time_unit: µs
studies:
  - name: reset-rounds
    kind: statistic
    function: config/examples/controllers.py:excitation
    setup:
      detectors: [{axis: z, tau_meas: 0.15, eta: 0.4}]
      t1: 30
      excited_population: 0.1
    feedback: {law: config/examples/controllers.py:measure_and_flip, delta_t: 0.04}
    parameters: {bins: [3, 5, 9]}
    simulate: {t_max: 2.4, dt: 0.005, save_every: 8}
    target_stderr: 0.002
