"""The dashboard, /metrics and /healthz. Only `server` and `metrics` import anything heavy."""
