# For "promtool test rules". Each case has an hour of a node that should raise the
# alert and of one that should not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="larch",instance="sick"}', values: 0x60}
      - {series: 'up{job="larch",instance="well"}', values: 1x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchNodeUnreachable",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_service_up{service="radiod",instance="sick"}', values: 0x60}
      - {series: 'larch_service_up{service="radiod",instance="well"}', values: 1x58 0 0}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchServiceDown",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_uptime_seconds{instance="sick"}', values: 0+60x14 0+60x14 0+60x14 0+60x15}
      - {series: 'larch_uptime_seconds{instance="well"}', values: 0+60x29 0+60x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchRestarting",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_joined{instance="sick"}', values: 0x60}
      - {series: 'larch_joined{instance="well"}', values: 1x50 0x9}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchIsolated",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_radio_events_total{event="frames_heard",instance="sick"}', values: 7x60}
      - {series: 'larch_radio_events_total{event="frames_heard",instance="well"}', values: 0+1x60}
      - {series: 'larch_neighbors{instance="sick"}', values: 2x60}
      - {series: 'larch_neighbors{instance="well"}', values: 2x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchRadioSilent",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_radio_events_total{event="radio_failures",instance="sick"}', values: 0+1x60}
      - {series: 'larch_radio_events_total{event="radio_failures",instance="well"}', values: 0x50 1x9}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchRadioFailing",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_duty_left_seconds{instance="sick"}', values: 3x60}
      - {series: 'larch_duty_left_seconds{instance="well"}', values: 4x60}
      - {series: 'larch_duty_limit_ratio{instance="sick"}', values: 0.01x60}
      - {series: 'larch_duty_limit_ratio{instance="well"}', values: 0.01x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchDutyNearlySpent",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_channel_load_ratio{instance="sick"}', values: 0.5x60}
      - {series: 'larch_channel_load_ratio{instance="well"}', values: 0.1x57 0.9x2}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchChannelCrowded",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_queue_frames{instance="sick"}', values: 60x60}
      - {series: 'larch_queue_frames{instance="well"}', values: 10x60}
      - {series: 'larch_queue_limit_frames{instance="sick"}', values: 64x60}
      - {series: 'larch_queue_limit_frames{instance="well"}', values: 64x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchQueueFilling",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_outbox_messages{instance="sick"}', values: 900x60}
      - {series: 'larch_outbox_messages{instance="well"}', values: 500x60}
      - {series: 'larch_outbox_limit_messages{instance="sick"}', values: 1000x60}
      - {series: 'larch_outbox_limit_messages{instance="well"}', values: 1000x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchOutboxFilling",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_messages_ended_total{state="failed",instance="sick"}', values: 0+1x60}
      - {series: 'larch_messages_ended_total{state="failed",instance="well"}', values: 0+1x60}
      - {series: 'larch_messages_ended_total{state="delivered",instance="sick"}', values: 0+2x60}
      - {series: 'larch_messages_ended_total{state="delivered",instance="well"}', values: 0+20x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchMessagesFailing",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_store_write_failures_total{instance="sick"}', values: 0x55 1+1x4}
      - {series: 'larch_store_write_failures_total{instance="well"}', values: 3x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchDiskRefusesWrites",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_directory_published{instance="sick"}', values: 0x60}
      - {series: 'larch_directory_published{instance="well"}', values: 0x60}
      - {series: 'larch_joined{instance="sick"}', values: 1x60}
      - {series: 'larch_joined{instance="well"}', values: 0x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchNotPublished",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_tdma_state{state="NORMAL_OPERATION",instance="sick"}', values: 0x60}
      - {series: 'larch_tdma_state{state="NORMAL_OPERATION",instance="well"}', values: 0x60}
      - {series: 'larch_tdma_state{state="NETWORK_MANAGER",instance="sick"}', values: 0x60}
      - {series: 'larch_tdma_state{state="NETWORK_MANAGER",instance="well"}', values: 1x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchOutOfSchedule",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'larch_tdma_offset_seconds{instance="sick"}', values: -0.04x60}
      - {series: 'larch_tdma_offset_seconds{instance="well"}', values: 0.002x60}
      - {series: 'larch_tdma_guard_seconds{instance="sick"}', values: 0.05x60}
      - {series: 'larch_tdma_guard_seconds{instance="well"}', values: 0.05x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LarchClockUnsteady",alertstate="firing"})
        eval_time: 1h
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
