# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A qubit as a magnetometer. It precesses in a field that wanders, and the filter estimates that field.
# Running this config runs statistics.py.
studies:
  - name: field-tracking
    kind: statistic
    function: config/examples/statistics.py:field_error
    setup:
      detectors: [{axis: z, tau_meas: 1}]
      rabi: [0, 4, 0] # a bias field, without which the record cannot tell the field's sign
      noise: {rabi.y: {size: 0.5}}
    eta: [0.3, 1]
    sweep:
      noise.rabi.y.time: [3, 10, 30]
    simulate: {t_max: 100, dt: 0.02, save_every: 2}
    target_stderr: 0.005
