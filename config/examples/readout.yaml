# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# Which readout error can a design reach? Half of the shots start in each state, and each setup
# gets its own best weights. Times are in microseconds, and rates are angular.
time_unit: µs
studies:
  - name: readout
    kind: readout
    setup:
      detectors:
        - {axis: z, tau_meas: 0.1}
      t1: 20
    simulate: {t_max: 2, dt: 0.04, shots: 20000}
    sweep:
      detectors.uz.tau_meas: [0.05, 0.1, 0.2]
      t1: [5, 20]
  - name: cavity-readout
    kind: readout
    setup:
      detectors:
        - {axis: z, tau_meas: 0.2, cavity: {linewidth: 10, chi: 1}}
      t1: 20
    simulate: {t_max: 2, dt: 0.04, shots: 6000}
    sweep:
      detectors.uz.cavity.linewidth: [5, 20]
