# Prometheus alert rules for a runtime started with --http and scraped under the job name "fewsense".
# If it has a token, give the job `authorization: {credentials_file: …}`.
# The alarms have hysteresis of their own, so `for` only rides out a restart.
groups:
  - name: fewsense
    rules:
      - alert: FewsenseDown
        expr: up{job="fewsense"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "fewsense at {{ $labels.instance }} does not answer."
          description: Check the gateway, and that the runtime is started with --http.

      - alert: FewsenseBrokerLost
        expr: fewsense_broker_connected == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.filter }} filter at {{ $labels.instance }} has no broker."
          description: Check the broker and the network. The runtime's log gives the cause.

      - alert: FewsenseNotTrusted
        expr: fewsense_trusted == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The estimate at {{ $labels.instance }} cannot be trusted."
          description: The dashboard and /healthz give the reason.

      # Every kind that names no sensor, such as model_mismatch and error_above_plan.
      - alert: FewsenseAlarm
        expr: fewsense_alarm_active == 1 unless on (job, instance, alarm) fewsense_sensor_alarm_active
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.alarm }} at {{ $labels.instance }}."
          description: "{{ $labels.advice }}"

      - alert: FewsenseSensorAlarm
        expr: fewsense_sensor_alarm_active * on (job, instance, alarm) group_left (advice) fewsense_alarm_active
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.alarm }}: {{ $labels.sensor }} at {{ $labels.instance }}."
          description: "{{ $labels.advice }}"

      # A healthy rotation is sent a retained value at each turn, and readings from just outside it. Neither
      # counts, as dropped or as received.
      - alert: FewsenseDroppingReadings
        expr: >-
          sum by (job, instance) (rate(fewsense_readings_dropped_total{reason!~"repeat|duplicate|retained|unwanted"}[15m]))
          > 0.1 * (sum by (job, instance) (rate(fewsense_readings_received_total[15m]))
          - sum by (job, instance) (rate(fewsense_readings_dropped_total{reason=~"retained|unwanted"}[15m])))
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Over a tenth of the readings at {{ $labels.instance }} are dropped."
          description: The reason label of fewsense_readings_dropped_total says why, and the dashboard says whose.
