# Fitted to 'run.npz'.
# detectors.uz.tau_meas  0.06592 +/- 0.00082
# t1                     4.60 +/- 0.27
# excited_population     0.457 +/- 0.028
# rate_up                0.0994 +/- 0.0079
# rate_down              0.1179 +/- 0.0099
# offset.uz              1.09 +/- 0.10
# gain.uz                -20.04 +/- 0.10
# drift                  followed over a time of 148
# Freed t1, excited_population.
# The record cannot test detectors.uz.eta, initial.
# The rarer level is taken as the excited one.
detectors:
- {kind: dispersive, axis: z, tau_meas: 0.06591944484382145, eta: 1.0, phase_backaction: 0.0, name: uz}
rabi: [0.0, 0.0, 0.0]
t1: 4.601529141894056
excited_population: 0.4574962754437021
initial: [0.0, 0.0, 0.0]
reading:
  dt: 0.1
  offset: [1.0861919422077717]
  gain: [-20.03760080668656]
  rebin: 1
  drift: 148.0
  whitening:
  - []
fit:
  status: doubtful
  findings:
  - code: unequal_noise
    message: The noise of uz is 1.28 times as large at u = -1 as at the other level, as when an amplifier
      saturates. A model with a noise of its own at each level was tried, and fits better. Use --free
      noise_ratio.
    remedy:
      free: [noise_ratio]
