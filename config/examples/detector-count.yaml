# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# How fast do one, two and three ideal detectors purify a qubit?
studies:
  - name: detector-count
    kind: purification
    t_max: 3
    target_stderr: 5e-4
    sweep:
      detectors: [[uz], [ux, uz], [ux, uy, uz]]
