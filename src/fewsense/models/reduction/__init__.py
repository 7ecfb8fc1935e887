"""From a sparse model with thousands of states to a small one that keeps every sensor.

sparse_model   the large model's matrices, checked and never made dense
pencil         its poles, and factors of its Gramians
projection     the same plant on a few hundred directions
reduce         the strongest of those, with the rest counted as the sensors' noise
"""
