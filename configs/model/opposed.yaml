# The default model, for scans whose first echo may be opposed-phase and so not the brightest.
defaults:
  - default

prior:
  bright_echoes: 3
features:
  _target_: admm_t2star.ScanFeatures
  bright_echoes: ${..prior.bright_echoes}
parameter_update:
  _target_: admm_t2star.FloorCorrectedParameterUpdate
  bright_echoes: ${..prior.bright_echoes}
final_fit:
  _target_: admm_t2star.ContrastRestoringFit
  distinct: 0.3
  gain: 1.0
  bright_echoes: ${..prior.bright_echoes}
