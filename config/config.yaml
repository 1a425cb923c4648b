# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# The paper: three identical orthogonal detectors, with times in units of tau_meas.
# README.md in this folder explains every key.
results: results
seed: 2010
target_stderr: 2e-4

studies:
  - name: purification # Fig. 2
    kind: purification
    eta: [1, 0.5, 0.1]
    t_max: 3

  - name: windows # Fig. 3
    kind: windows
    eta: [1, 0.5, 0.1]
    window: [rectangular, exponential]
    tau: {start: 0.02, stop: 3, points: 40, spacing: log}

  - name: binned # Fig. 4
    kind: binned
    eta: 1
    delta_t: {start: 0.05, stop: 2, points: 40}
    algorithm: [bayes_vector, rotation, bayes_sequential, direction, optimal]

  - name: claims # checks the paper claim by claim, and writes claims.csv
    kind: claims
