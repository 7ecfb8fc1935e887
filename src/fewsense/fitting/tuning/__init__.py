"""Learn the noise of a model that the user brings: `tune` does it, `tuned` holds and words the result.

noise_family.py says which Q and R may be had, slopes.py how the likelihood changes with them, and search.py
climbs it.
"""
