# Fitted to 'simulated-1'.
# detectors.uz.tau_meas  0.561 +/- 0.027
# rabi.y                 3.016 +/- 0.050
# offset.i               0.010 +/- 0.061
# gain.i                 0.9970 +/- 0.0025
# offset.uz              -0.025 +/- 0.022
# gain.uz                1.036 +/- 0.024
# The model fits: its innovations are white, also at low frequency.
# The record leaves the sign of gain.i together with rabi.y open. It was set by the outcomes, if
# any, or else as in the guess.
detectors:
- {kind: fluorescence, axis: x, eta: 0.4, name: i}
- {kind: dispersive, axis: z, tau_meas: 0.5612654837647084, eta: 1.0, phase_backaction: 0.0, name: uz}
rabi: [0.0, 3.0162133816848424, 0.0]
t1: 2.0
excited_population: 0.05
initial: [0.0, 0.0, 1.0]
reading:
  dt: 0.02
  offset: [0.01044853792423605, -0.024766131274075277]
  gain: [0.9970418088596392, 1.0363620886379894]
  rebin: 1
  whitening:
  - []
  - []
