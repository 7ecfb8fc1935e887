"""From the steps that were heard to the next steps' model, and the width of their intervals.

calibrator       the widths, by tracking the 95% quantile of real errors
learner          offsets and dynamics, by online EM; with smoothing and moments
creep            which sensors have moved away from the fitted model
promise          are the errors still those that the plan promised?
learning         all of them, as the core sees them
"""
