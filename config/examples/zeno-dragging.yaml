# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# Zeno dragging: a detector that turns from +z to -z takes the qubit along, without any drive.
# A strong one loses it with a probability of about π² eta tau_meas. Running this config runs controllers.py.
studies:
  - name: zeno-dragging
    kind: statistic
    function: config/examples/controllers.py:arrival
    setup: {detectors: [{axis: z}], initial: [0, 0, 1]}
    sweep:
      detectors.uz.tau_meas: [0.01, 0.02, 0.05, 0.1, 0.2, 0.5]
    feedback: {law: config/examples/controllers.py:drag, delta_t: 0.005}
    simulate: {t_max: 1, dt: 0.0025, save_every: 400}
    target_stderr: 0.005
