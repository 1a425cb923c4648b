target_stderr: 0.003
studies:
  - {name: statistic, kind: statistic, function: mine.py:final_z, eta: [0.5, 1], simulate: {t_max: 1, shots: 400}}
  - name: solved
    kind: binned
    algorithm: bayes_vector
    eta: [0.5, 1]
    delta_t: [0.02, 1]
    refine: 0.1
    solve: {fidelity: 0.9, for: eta}
  - {name: chip, kind: readout, record: chip.npz, channels: iq, axes: [power, shot], prepared: state, by: power}
