# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A filter that assumes a wrong efficiency loses little, but is wrong about how much it knows.
# It claims what it reaches only at the true eta. Running this config runs statistics.py.
studies:
  - name: wrong-eta
    kind: statistic
    function: config/examples/statistics.py:wrong_eta
    parameters: {assumed: [0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1]}
    eta: 0.5
    simulate: {t_max: 16}
    target_stderr: 0.001
