rule_files: [../../configs/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a named sensor alerts once, with its advice
    interval: 1m
    input_series:
      - series: fewsense_alarm_active{job="fewsense", instance="g", alarm="sensor_faulty", advice="Replace it."}
        values: 0 0 1 1 1 0
      - series: fewsense_sensor_alarm_active{job="fewsense", instance="g", alarm="sensor_faulty", sensor="s7"}
        values: _ _ 1 1 1 stale
    alert_rule_test:
      - {eval_time: 1m, alertname: FewsenseSensorAlarm}
      - {eval_time: 4m, alertname: FewsenseAlarm}
      - eval_time: 4m
        alertname: FewsenseSensorAlarm
        exp_alerts:
          - exp_labels: {job: fewsense, instance: g, alarm: sensor_faulty, sensor: s7, advice: Replace it., severity: warning}
            exp_annotations: {summary: "sensor_faulty: s7 at g.", description: Replace it.}
      - {eval_time: 5m, alertname: FewsenseSensorAlarm}

  - name: a wrong model is an alarm, and then a loss of trust
    interval: 1m
    input_series:
      - series: fewsense_alarm_active{job="fewsense", instance="g", alarm="model_mismatch", advice="Fit again."}
        values: 0 1 1 1
      - series: fewsense_trusted{job="fewsense", instance="g"}
        values: 1 0 0 0
    alert_rule_test:
      - eval_time: 2m
        alertname: FewsenseAlarm
        exp_alerts:
          - exp_labels: {job: fewsense, instance: g, alarm: model_mismatch, advice: Fit again., severity: warning}
            exp_annotations: {summary: model_mismatch at g., description: Fit again.}
      - {eval_time: 2m, alertname: FewsenseNotTrusted}
      - eval_time: 3m
        alertname: FewsenseNotTrusted
        exp_alerts:
          - exp_labels: {job: fewsense, instance: g, severity: critical}
            exp_annotations:
              summary: The estimate at g cannot be trusted.
              description: The dashboard and /healthz give the reason.
