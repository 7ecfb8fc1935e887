"""Listening to a broker before there is a model (`record`), and before trusting a mapping (`check`).

survey         messages to named readings, with no I/O
heard_sensor   one sensor of the survey
doubt          a number that may be a counter or a fixed position
clock_steps    steps of this machine's clock
newcomers      ids that have been heard only once
log_file       the log, appended to
log_parts      its earlier parts, within a bound on disk
tables         many sensors' tables as a few patterns
site_file      the configuration, which is never written over once edited
listening      connections that only listen
recorder       all of these on a live connection
checkup        what became of each sensor's messages, with no I/O
checker        that on a live connection
"""
