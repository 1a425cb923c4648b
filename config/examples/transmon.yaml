# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# A transmon under two non-commuting detectors. Times are in microseconds.
time_unit: µs
target_stderr: 1e-3
studies:
  - name: transmon-windows
    kind: windows
    setup: &transmon
      detectors:
        - {name: uz, axis: z, tau_meas: 0.6, eta: 0.4}
        - {name: ux, axis: x, tau_meas: 0.8, eta: 0.5}
      t1: 60
      t_phi: 40
    tau: {start: 0.05, stop: 5, points: 25, spacing: log}
    sweep:
      detectors.ux.tau_meas: [0.4, 0.8]

  - name: transmon-binned
    kind: binned
    setup: *transmon
    delta_t: {start: 0.1, stop: 1.2, points: 12}
    sweep:
      detectors.ux.tau_meas: [0.4, 0.8]
