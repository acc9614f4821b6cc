groups:
  - name: larch
    rules:
      - alert: LarchNodeUnreachable
        expr: up{job="larch"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The gateway does not answer, or refuses the token."
      - alert: LarchServiceDown
        expr: larch_service_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} is away or cannot do its work; 'larch status' says why."
      - alert: LarchRestarting
        expr: resets(larch_uptime_seconds[1h]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "routed has restarted three times within an hour."
      - alert: LarchIsolated
        expr: larch_joined == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The node has had no place in a mesh for 15 minutes."
      - alert: LarchRadioSilent
        expr: increase(larch_radio_events_total{event="frames_heard"}[30m]) == 0 and on (instance) larch_neighbors offset 35m > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The node had neighbours, and has heard nothing for 30 minutes; check the antenna."
      - alert: LarchRadioFailing
        expr: increase(larch_radio_events_total{event="radio_failures"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "The radio keeps failing; check its power supply and run 'larch doctor'."
      - alert: LarchDutyNearlySpent
        expr: larch_duty_left_seconds / (larch_duty_limit_ratio * 3600) < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Under a tenth of the hour's airtime is left, so messages wait."
      - alert: LarchChannelCrowded
        expr: avg_over_time(larch_channel_load_ratio[15m]) > 0.4
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The channel is in use over 40% of the time, so frames collide."
      - alert: LarchQueueFilling
        expr: larch_queue_frames / larch_queue_limit_frames > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The send queue is nearly full, and will drop frames."
      - alert: LarchOutboxFilling
        expr: larch_outbox_messages / larch_outbox_limit_messages > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The outbox is nearly full, and will refuse messages."
      - alert: LarchMessagesFailing
        expr: increase(larch_messages_ended_total{state="failed"}[1h]) > ignoring (state) 0.1 * sum without (state) (increase(larch_messages_ended_total[1h]))
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the messages that ended in the last hour failed."
      - alert: LarchDiskRefusesWrites
        expr: increase(larch_store_write_failures_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The disk refuses writes, so the node only relays."
      - alert: LarchNotPublished
        expr: larch_directory_published == 0 and larch_joined == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The node's place is not in the directory, so others cannot find it."
      - alert: LarchOutOfSchedule
        expr: sum without (state) (larch_tdma_state{state=~"NORMAL_OPERATION|NETWORK_MANAGER"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The node has had no TDMA slot for 10 minutes."
      - alert: LarchClockUnsteady
        expr: abs(larch_tdma_offset_seconds) > larch_tdma_guard_seconds / 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clock errs by over half the guard time, so frames may miss their slots."
