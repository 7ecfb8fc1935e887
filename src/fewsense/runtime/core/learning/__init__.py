"""From the steps that were heard to the next steps' model, and the width of their intervals.

calibrator       the widths, by tracking the 95% quantile of real errors
learner          offsets and dynamics, by online EM; with offsets, smoothing and moments
creep            which sensors have moved away from the fitted model
promise          are the errors still those that the plan promised?
stated_noise     is the noise that a user stated far off?
learning         all of them, as the core sees them
"""
