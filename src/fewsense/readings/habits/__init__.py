"""What a device's readings show of it. Each question has one rule here, which `record`, the log reader,
`check` and `run` all call. The data decide, and names are only hints.

identity      which fields or columns tell sensors apart
quality       which marks say that a value is bad
not_sensors   counters, totals, fixed positions, and our own output come back
rhythm        whether a device, or a whole source, reports on change
device_clock  whether a device's stamps can be used
angles        whether readings wrap, and arithmetic on the circle
"""
