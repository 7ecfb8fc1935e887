"""`fewsense start`: record, fit, select and run, in one process that looks after one folder.

folder      the files of a site, and how far it has come
changes     what the user says has become of sensors: retired, renamed or moved
state       what is known of the site now, which the rest share
naming      a name that no other site on the broker has
recording   when the recorder runs
fitter      when to fit again, and taking up the result
refit       one attempt at a better model and plan, in a process of its own
stand_in    the site's presence on the broker until there is a model
relay       publishes the readings of sensors that no model has yet
view        what the page says of all this
caretaker   wires these to the runtime, and follows the files
"""
