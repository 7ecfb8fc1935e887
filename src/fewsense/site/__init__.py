"""`fewsense start`: record, fit, select and run, in one process that looks after one folder.

folder      the files of a site, and how far it has come
changes     what the user says has become of sensors: retired, renamed or moved
refit       one attempt at a better model and plan, in a process of its own
stand_in    the site's presence on the broker until there is a model
relay       publishes the readings of sensors that no model has yet
caretaker   decides when to do which
"""
