# Prometheus alert rules for Eddy. List this file under `rule_files`, and scrape every broker in a job named "eddy".
# An alert is "critical" if items are being lost or refused, or a broker is gone, and a "warning" if that may follow.
groups:
  - name: eddy
    rules:
      - alert: EddyBrokerDown
        expr: up{job="eddy"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The broker at {{ $labels.instance }} cannot be scraped."

      # Every broker that misses another reports it, so this makes one alert of them. Leave out the brokers that are
      # meant to come and go, with a matcher such as {broker!~"ship-.*"}.
      - alert: EddyBrokerOutOfReach
        expr: max by (job, broker) (eddy_broker_absent_seconds) > 60
        labels: { severity: critical }
        annotations:
          summary: "Broker {{ $labels.broker }} is out of reach. If it is gone for good, run eddy forget."

      - alert: EddyLinkDown
        expr: eddy_link_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The link from {{ $labels.instance }} to {{ $labels.peer }} is down."

      # A full disk fails only the writes that need room, so the gauge may return to 0 between two publications.
      - alert: EddyDiskFailing
        expr: max_over_time(eddy_disk_failing[2m]) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its data folder, and refuses publications."

      - alert: EddyDiskNearlyFull
        expr: eddy_disk_free_bytes / eddy_disk_size_bytes < 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its disk left."

      - alert: EddyCertificateExpiring
        expr: eddy_certificate_remaining_seconds < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 30 days."

      - alert: EddyCertificateExpiring
        expr: eddy_certificate_remaining_seconds < 3 * 86400
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 3 days, or has expired."

      - alert: EddyPublishersPaused
        expr: eddy_journal_paused == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Publishers at {{ $labels.instance }} wait, since no neighbour takes a second copy of its journal."

      - alert: EddySubscriberLagging
        expr: eddy_sessions_lagging > 0 or eddy_sessions_behind_seconds > 5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A subscriber at {{ $labels.instance }} cannot keep up. eddy clients names it."

      - alert: EddySubscriberGaps
        expr: increase(eddy_gaps_total[10m]) > 0 or increase(eddy_mqtt_gaps_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Subscribers at {{ $labels.instance }} have been told that they missed items."

      - alert: EddyAnswersIncomplete
        expr: increase(eddy_answers_incomplete_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Requests at {{ $labels.instance }} have ended as incomplete."

      - alert: EddyStoreHasHoles
        expr: eddy_store_holes > 0 and eddy_store_filling == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The store of [{{ $labels.filter }}] at {{ $labels.instance }} lacks items that nobody within reach has."

      - alert: EddyStoreGaps
        expr: increase(eddy_store_gaps_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The store of [{{ $labels.filter }}] at {{ $labels.instance }} may have missed items."

      - alert: EddyStoreShortOfCopies
        expr: eddy_manager_stores_short > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Stores at {{ $labels.instance }} have fewer copies than manager.copies."

      - alert: EddyGroupLagging
        expr: eddy_group_lag_seconds > 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The oldest job of group {{ $labels.group }} has waited {{ $value | humanizeDuration }}."

      - alert: EddyGroupHasFailedJobs
        expr: eddy_group_failed_jobs > 0
        labels: { severity: warning }
        annotations:
          summary: "Jobs of group {{ $labels.group }} have used up their attempts."

      - alert: EddyGroupGaps
        expr: increase(eddy_group_gaps_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Group {{ $labels.group }} may have lost jobs."

      - alert: EddyFileDamaged
        expr: eddy_files_lacking_pieces > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A file that was put at {{ $labels.instance }} is damaged, and must be put again."

      - alert: EddyCarriedRequestsDropped
        expr: increase(eddy_carried_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no room for requests that wait."

      - alert: EddyCallersRefused
        expr: rate(eddy_refusals_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing callers, for the reason {{ $labels.reason }}."
