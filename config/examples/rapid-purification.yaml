# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# Jacobs' rapid purification. An ideal detector that is kept across the state gives 1 - r² = exp(-t)
# in every shot, which is twice the final rate of a fixed one. Running this config runs controllers.py.
studies:
  - name: rapid-purification
    kind: statistic
    function: config/examples/controllers.py:impurity
    setup: {detectors: [{axis: z}]}
    feedback: {law: config/examples/controllers.py:across, delta_t: 0.005}
    parameters: {turn: [false, true]}
    simulate: {t_max: 4, dt: 0.005, save_every: 20}
    target_stderr: 0.004
