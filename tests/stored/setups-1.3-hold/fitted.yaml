# Fitted to 'run.npz'.
# detectors.uz.tau_meas  0.323 +/- 0.023
# detectors.uz.eta       0.693 +/- 0.065
# offset.uz              101.79 +/- 0.94
# gain.uz                29.3 +/- 1.0
# Freed detectors.uz.eta.
# The record cannot test rabi.z.
# Left at the default, rabi.z can trade against detectors.uz.eta, which the errors leave out. If in
# doubt, free that.
detectors:
- {kind: dispersive, axis: z, tau_meas: 0.3234909210056277, eta: 0.6926629372983247, phase_backaction: 0.0,
  name: uz}
rabi: [0.0, 4.0, 0.0]
initial: [0.0, 0.0, 1.0]
reading:
  dt: 0.03
  offset: [101.79081218433042]
  gain: [29.279309891678157]
  rebin: 1
  whitening:
  - []
fit:
  status: misfit
  findings:
  - code: contradicted
    message: The record rules out rabi.y = 4, and asks for about 4.75. The filter overstates its fidelity
      by 0.04. Correct the setup, or fit with --free rabi.y. For that, take rabi.y out of --hold.
    misfit: true
    remedy:
      free: [rabi.y]
      hold: [t1]
