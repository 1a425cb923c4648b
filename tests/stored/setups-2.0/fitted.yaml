# Fitted to 'run.npz'.
# detectors.uz.tau_meas   0.527 +/- 0.025
# detectors.uz.eta        0.471 +/- 0.033
# rabi.y                  4.974 +/- 0.070, which is 0.792 +/- 0.011 cycles per unit of time
# noise.offset.size       0.897 +/- 0.034
# noise.offset.frequency  1.6923 +/- 0.0050
# offset.uz               100.25 +/- 0.16
# gain.uz                 7.82 +/- 0.18
# Freed detectors.uz.eta, noise.offset.size.
# The record cannot test t1.
# detectors.uz.eta includes all dephasing that the setup does not state, and so is a lower limit for
# the amplifier's efficiency.
# Left at the default, rabi.z, t1 can trade against detectors.uz.eta, rabi.y, which the errors leave
# out. If in doubt, free that.
# The guess sets the sign of rabi.y.
detectors:
- {kind: dispersive, axis: z, tau_meas: 0.5269502431974488, eta: 0.47123376863729616, phase_backaction: 0.0,
  name: uz}
rabi: [0.0, 4.974053808452581, 0.0]
noise:
  offset: {size: 0.8974629728169109, kind: line, frequency: 1.6922588857598977, levels: 12}
initial: [0.0, 0.0, 1.0]
reading:
  dt: 0.04
  offset: [100.2469686835081]
  gain: [7.819290157554369]
  rebin: 1
  whitening:
  - []
fit:
  status: doubtful
  findings:
  - {code: spectrum, message: 'The offset has a line at the frequency 1.692, with 0.9 times the signal''s
      amplitude. Remove that hum or spur at its source. The fit has adopted a model with that noise, so
      its values allow for that.'}
  values: {detectors.uz.tau_meas: 0.5269502431974488, detectors.uz.eta: 0.47123376863729616, rabi.y: 4.974053808452581,
    noise.offset.size: 0.8974629728169109, noise.offset.frequency: 1.6922588857598977}
  covariance:
    detectors.uz.tau_meas: {detectors.uz.tau_meas: 0.0006002772, detectors.uz.eta: -9.695427e-05, rabi.y: -0.0002361682,
      noise.offset.size: 0.0003864191, noise.offset.frequency: 1.003345e-05}
    detectors.uz.eta: {detectors.uz.tau_meas: -9.695427e-05, detectors.uz.eta: 0.0010649, rabi.y: -0.0008702512,
      noise.offset.size: -0.000150791, noise.offset.frequency: -4.76193e-06}
    rabi.y: {detectors.uz.tau_meas: -0.0002361682, detectors.uz.eta: -0.0008702512, rabi.y: 0.004850681,
      noise.offset.size: -5.638912e-05, noise.offset.frequency: 1.27694e-07}
    noise.offset.size: {detectors.uz.tau_meas: 0.0003864191, detectors.uz.eta: -0.000150791, rabi.y: -5.638912e-05,
      noise.offset.size: 0.001148885, noise.offset.frequency: 1.009104e-05}
    noise.offset.frequency: {detectors.uz.tau_meas: 1.003345e-05, detectors.uz.eta: -4.76193e-06, rabi.y: 1.27694e-07,
      noise.offset.size: 1.009104e-05, noise.offset.frequency: 2.47185e-05}
