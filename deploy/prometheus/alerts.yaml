# One scrape job is one service. Every worker reports the service-wide gauges, so those are
# combined with max; a worker's own counters are combined with sum.
# docs/operations.md says what to do about each alert.
groups:
  - name: slim-stream-workers
    rules:
      - alert: SlimWorkerDown
        expr: up{job=~"slim-stream.*"} == 0 or absent(up{job=~"slim-stream.*"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: A worker cannot be scraped.}

      - alert: SlimWorkerStalled
        expr: slim_stalled == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: A stage has stopped moving.}

      - alert: SlimWorkerNotReady
        expr: slim_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: A worker has not been ready for 10 minutes.}

      - alert: SlimDiskFilling
        expr: slim_disk_free_bytes < 2^30 or predict_linear(slim_disk_free_bytes[6h], 86400) < 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The data folder has under 1 GiB, or under a day, of room."}

      - alert: SlimSubscribersDropped
        expr: increase(slim_subscribers_dropped_total[15m]) > 3
        labels: {severity: info}
        annotations: {summary: Subscribers keep stalling and being dropped.}

  - name: slim-stream-flow
    rules:
      - alert: SlimMatchingStopped
        expr: |
          max by (job) (slim_lag_messages) > 0
          and min by (job) (slim_match_age_seconds - 10 * slim_match_interval_seconds) > 60
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Input is waiting and no matching has run.}

      - alert: SlimLagGrowing
        expr: |
          max by (job) (min_over_time(slim_lag_messages[5m])) > 1000
          and max by (job) (min_over_time(slim_lag_messages[5m]))
            > max by (job) (max_over_time(slim_lag_messages[5m] offset 10m))
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Records arrive faster than they are matched.}

      - alert: SlimLinksLate
        expr: |
          histogram_quantile(0.95, sum by (job, le) (rate(slim_record_to_link_seconds_bucket[10m])))
            > 60 + 2 * max by (job) (slim_match_interval_seconds)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Records take too long to show in the links.}

      - alert: SlimSideSilent
        expr: |
          sum by (job, side) (rate(slim_records_accepted_total[15m])) == 0
          and on (job) sum by (job) (rate(slim_records_accepted_total[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: One side sends nothing while the other does.}

      - alert: SlimInputLost
        expr: max by (job, code) (slim_warning{code=~"input_lost|input_replaced"}) == 1
        labels: {severity: critical}
        annotations: {summary: Kafka dropped records or erasures that may not have been read.}

      - alert: SlimRecordsRefused
        expr: |
          sum by (job, side) (rate(slim_records_refused_total[10m]))
            > 0.05 * sum by (job, side) (rate(slim_records_accepted_total[10m]))
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Over one record is refused for every 20 accepted.}

  - name: slim-stream-links
    rules:
      - alert: SlimLinksCollapsed
        expr: |
          max by (job) (slim_links) < max by (job) (max_over_time(slim_links[1h])) / 2
          and max by (job) (max_over_time(slim_links[1h])) >= 20
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Over half of the links have gone within an hour.}

      - alert: SlimPrecisionLow
        expr: max by (job) (slim_expected_precision_ratio) < 0.8
        for: 30m
        labels: {severity: warning}
        annotations: {summary: The model expects over one link in five to be wrong.}

      - alert: SlimDataWarning
        expr: max by (job, code) (slim_warning{code!~"input_lost|input_replaced"}) == 1
        for: 30m
        labels: {severity: info}
        annotations: {summary: "The data contradicts the settings, or cannot support links."}
