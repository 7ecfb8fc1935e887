"""Each check takes a block of steps and returns findings. `block.Check` is their contract.

block                    steps, and the errors in them
level, level_checks      is an error larger than the model says?
bias_check               one sensor reads off; with memory and signatures
parity_check             the same, where the filter absorbs the bias
scatter_check            one sensor is erratic
jump_check               a sudden change that no other sensor can check
outlier_check            a sensor that the filter does not rest on is far from its virtual value
frozen_check             a value repeats beyond chance
rejection_check          the gate keeps rejecting a sensor
filter_check             those that read one filter's residuals, as one check
shadow_check             all that is checked on the shadow's thread
diagnosis                runs them all
"""
