# Fitted to 'run.npz'.
# detectors.uz.tau_meas  0.299 +/- 0.026
# rabi.y                 5.13 +/- 0.13
# eta                    0.626 +/- 0.057
# iq_angle.uz            0.727 +/- 0.035
# offset.uz              1530 +/- 48
# gain.uz                40.2 +/- 1.4
# whitening.uz.1         0.7004 +/- 0.0075
# whitening.uz.2         -0.2013 +/- 0.0070
# The model fits: its innovations are white, also at low frequency.
# The record leaves the sign of rabi.y open. It was set by the outcomes, if any, or else as in the
# guess.
detectors:
- {kind: dispersive, axis: z, tau_meas: 0.299274532472428, eta: 0.6260632325923197, phase_backaction: 0.0,
  name: uz}
rabi: [0.0, 5.134099058159265, 0.0]
initial: [0.0, 0.0, 1.0]
reading:
  channels: [I+Q]
  time_scale: 1000000.0
  t_start: 0.06
  outcomes: result
  dt: 0.02
  iq_angle: [0.7269811162230807]
  offset: [1529.9547089821342]
  gain: [40.23128127527142]
  rebin: 1
  whitening:
  - [0.7004202521531918, -0.20133810403018637]
