# Fitted to 'run.npz'.
# detectors.uz.tau_meas  0.311 +/- 0.024
# detectors.uz.eta       0.622 +/- 0.060
# rabi.y                 4.77 +/- 0.14, which is 0.759 +/- 0.022 cycles per unit of time
# offset.uz              101.38 +/- 0.96
# gain.uz                29.8 +/- 1.1
# Freed detectors.uz.eta.
# The record cannot test rabi.z, t1.
# Left at the default, rabi.z, t1 can trade against detectors.uz.eta, which the errors leave out. If
# in doubt, free that.
# The guess sets the sign of rabi.y.
detectors:
- {kind: dispersive, axis: z, tau_meas: 0.3108151821447499, eta: 0.6218393932790014, phase_backaction: 0.0,
  name: uz}
rabi: [0.0, 4.769360619548119, 0.0]
initial: [0.0, 0.0, 1.0]
reading:
  axes: [shot, time]
  dt: 0.03
  offset: [101.37784165498418]
  gain: [29.82254521477839]
  rebin: 1
  whitening:
  - []
fit:
  status: ok
  findings: []
  values: {detectors.uz.tau_meas: 0.3108151821447499, detectors.uz.eta: 0.6218393932790014, rabi.y: 4.769360619548119}
  covariance:
    detectors.uz.tau_meas: {detectors.uz.tau_meas: 0.0005813666, detectors.uz.eta: -0.0001291235, rabi.y: -0.0005039744}
    detectors.uz.eta: {detectors.uz.tau_meas: -0.0001291235, detectors.uz.eta: 0.003621185, rabi.y: -0.004174734}
    rabi.y: {detectors.uz.tau_meas: -0.0005039744, detectors.uz.eta: -0.004174734, rabi.y: 0.01972447}
