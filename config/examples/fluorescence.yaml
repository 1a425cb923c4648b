# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# Heterodyne detection of a driven qubit's fluorescence. Times are in microseconds.
# Each quadrature collects the share eta, so the total efficiency runs from 0.2 to 1.
time_unit: µs
target_stderr: 1e-3
studies:
  - name: fluorescence-windows
    kind: windows
    eta: &etas [0.1, 0.25, 0.5]
    setup: &heterodyne
      detectors:
        - {name: i, kind: fluorescence, axis: x}
        - {name: q, kind: fluorescence, axis: y}
      t1: 4
      excited_population: 0.02
      rabi: [0, 0.5, 0]
    tau: {start: 0.5, stop: 60, points: 15, spacing: log}

  - name: fluorescence-binned
    kind: binned
    eta: *etas
    setup: *heterodyne
    delta_t: {start: 0.2, stop: 3, points: 8}
    algorithm: [bayes_vector, direction, optimal, kalman]
