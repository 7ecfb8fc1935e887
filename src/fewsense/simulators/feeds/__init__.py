"""What a site's sensors read: a model, a log, a function or an FMU. `choice.feed_for` picks one."""
