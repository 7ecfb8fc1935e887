"""Error tracking, alarms, metrics, the dashboard and reports."""
