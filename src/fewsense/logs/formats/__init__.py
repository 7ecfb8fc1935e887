"""From paths and bytes to tables: archives, delimited text, messages, and known tools' exports."""
