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

  - name: an error above the plan's is an alarm
    interval: 1m
    input_series:
      - series: fewsense_alarm_active{job="fewsense", instance="g", alarm="error_above_plan", advice="Record more."}
        values: 0 1 1
    alert_rule_test:
      - eval_time: 2m
        alertname: FewsenseAlarm
        exp_alerts:
          - exp_labels: {job: fewsense, instance: g, alarm: error_above_plan, advice: Record more., severity: warning}
            exp_annotations: {summary: error_above_plan at g., description: Record more.}

  - name: what a rotation passes over is no loss, and hides none
    interval: 1m
    input_series:
      - {series: 'fewsense_readings_received_total{job="fewsense", instance="g"}', values: 0+100x70}
      - {series: 'fewsense_readings_dropped_total{job="fewsense", instance="g", reason="retained"}', values: 0+30x70}
      - {series: 'fewsense_readings_dropped_total{job="fewsense", instance="g", reason="unwanted"}', values: 0+20x70}
      - {series: 'fewsense_readings_dropped_total{job="fewsense", instance="g", reason="too_late"}', values: 0+0x35 8+8x34}
    alert_rule_test:
      - {eval_time: 35m, alertname: FewsenseDroppingReadings}
      - eval_time: 70m
        alertname: FewsenseDroppingReadings
        exp_alerts:
          - exp_labels: {job: fewsense, instance: g, severity: warning}
            exp_annotations:
              summary: Over a tenth of the readings at g are dropped.
              description: The reason label of fewsense_readings_dropped_total says why, and the dashboard says whose.
