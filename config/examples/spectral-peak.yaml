# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# Korotkov and Averin's bound: the Rabi peak stands at most 4 times the noise floor above that floor.
# Its height is 4 eta. Running this config runs statistics.py.
studies:
  - name: spectral-peak
    kind: statistic
    function: config/examples/statistics.py:spectrum
    setup: {detectors: [{axis: z}], rabi: [0, 3, 0]}
    eta: [0.25, 0.5, 0.75, 1]
    simulate: {t_max: 200, dt: 0.01, save_every: 4}
    target_stderr: 0.03
