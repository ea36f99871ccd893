# Cases for `promtool test rules`. In each, the instance "ill" must raise the alert, and "well" must not.
rule_files: [../../config/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a restart is not an outage
    interval: 1m
    input_series:
      - { series: 'up{instance="ill", job="eddy"}', values: 1 0x9 }
      - { series: 'up{instance="well", job="eddy"}', values: 1 1 1 0 1x5 }
    alert_rule_test:
      - { alertname: EddyBrokerDown, eval_time: 1m }
      - alertname: EddyBrokerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill, job: eddy }
            exp_annotations: { summary: "The broker at ill cannot be scraped." }

  - name: two brokers that miss a third make one alert, until it is forgotten
    interval: 1m
    input_series:
      - { series: 'eddy_broker_absent_seconds{instance="a", broker="ill"}', values: 0+60x4 stale }
      - { series: 'eddy_broker_absent_seconds{instance="b", broker="ill"}', values: 0+60x4 stale }
      - { series: 'eddy_broker_absent_seconds{instance="a", broker="well"}', values: _ _ _ 20 stale }
    alert_rule_test:
      - { alertname: EddyBrokerOutOfReach, eval_time: 1m }
      - { alertname: EddyBrokerOutOfReach, eval_time: 6m }
      - alertname: EddyBrokerOutOfReach
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, broker: ill }
            exp_annotations: { summary: "Broker ill is out of reach. If it is gone for good, run eddy forget." }

  - name: a link that stays down
    interval: 1m
    input_series:
      - { series: 'eddy_link_up{instance="ill", peer="b"}', values: 1 0x9 }
      - { series: 'eddy_link_up{instance="well", peer="b"}', values: 1 1 0 0 1x5 }
    alert_rule_test:
      - { alertname: EddyLinkDown, eval_time: 2m }
      - alertname: EddyLinkDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill, peer: b }
            exp_annotations: { summary: "The link from ill to b is down." }

  - name: a disk that fails between successes
    interval: 1m
    input_series:
      - { series: 'eddy_disk_failing{instance="ill"}', values: 0 1 0x9 }
      - { series: 'eddy_disk_failing{instance="well"}', values: 0x9 }
    alert_rule_test:
      - { alertname: EddyDiskFailing, eval_time: 0m }
      - { alertname: EddyDiskFailing, eval_time: 5m }
      - alertname: EddyDiskFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: "ill cannot write to its data folder, and refuses publications." }

  - name: a disk with a twentieth left
    interval: 1m
    input_series:
      - { series: 'eddy_disk_free_bytes{instance="ill"}', values: 5x9 }
      - { series: 'eddy_disk_free_bytes{instance="well"}', values: 11x9 }
      - { series: 'eddy_disk_size_bytes{instance="ill"}', values: 100x9 }
      - { series: 'eddy_disk_size_bytes{instance="well"}', values: 100x9 }
    alert_rule_test:
      - { alertname: EddyDiskNearlyFull, eval_time: 4m }
      - alertname: EddyDiskNearlyFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations: { summary: "ill has 5% of its disk left." }

  - name: a certificate with 40 days, and then 2
    interval: 1m
    input_series:
      - { series: 'eddy_certificate_remaining_seconds{instance="ill", certificate="broker"}', values: 3456000 172800 }
      - { series: 'eddy_certificate_remaining_seconds{instance="well", certificate="broker"}', values: 3456000x1 }
    alert_rule_test:
      - { alertname: EddyCertificateExpiring, eval_time: 0m }
      - alertname: EddyCertificateExpiring
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill, certificate: broker }
            exp_annotations: { summary: "The broker certificate of ill expires within 30 days." }
          - exp_labels: { severity: critical, instance: ill, certificate: broker }
            exp_annotations: { summary: "The broker certificate of ill expires within 3 days, or has expired." }

  - name: publishers that wait
    interval: 1m
    input_series:
      - { series: 'eddy_journal_paused{instance="ill"}', values: 1x3 }
      - { series: 'eddy_journal_paused{instance="well"}', values: 0 1 0 }
    alert_rule_test:
      - { alertname: EddyPublishersPaused, eval_time: 0m }
      - alertname: EddyPublishersPaused
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: "Publishers at ill wait, since no neighbour takes a second copy of its journal." }

  - name: a stopped subscriber for which little waits
    interval: 1m
    input_series:
      - { series: 'eddy_sessions_lagging{instance="ill"}', values: 0x3 }
      - { series: 'eddy_sessions_behind_seconds{instance="ill"}', values: 10+60x3 }
      - { series: 'eddy_sessions_behind_seconds{instance="well"}', values: 2x3 }
    alert_rule_test:
      - alertname: EddySubscriberLagging
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations: { summary: "A subscriber at ill cannot keep up. eddy clients names it." }

  - name: a subscriber that stays behind
    interval: 1m
    input_series:
      - { series: 'eddy_sessions_lagging{instance="ill"}', values: 1x3 }
      - { series: 'eddy_sessions_lagging{instance="well"}', values: 0 1 1 0 }
    alert_rule_test:
      - { alertname: EddySubscriberLagging, eval_time: 1m }
      - alertname: EddySubscriberLagging
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations: { summary: "A subscriber at ill cannot keep up. eddy clients names it." }

  - name: a new gap
    interval: 1m
    input_series:
      - { series: 'eddy_gaps_total{instance="ill"}', values: 3 3 4x20 }
      - { series: 'eddy_gaps_total{instance="well"}', values: 3x22 }
    alert_rule_test:
      - { alertname: EddySubscriberGaps, eval_time: 1m }
      - { alertname: EddySubscriberGaps, eval_time: 15m }
      - alertname: EddySubscriberGaps
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: "Subscribers at ill have been told that they missed items." }

  - name: a new gap over MQTT
    interval: 1m
    input_series:
      - { series: 'eddy_mqtt_gaps_total{instance="ill"}', values: 3 3 4x20 }
      - { series: 'eddy_mqtt_gaps_total{instance="well"}', values: 3x22 }
    alert_rule_test:
      - { alertname: EddySubscriberGaps, eval_time: 1m }
      - { alertname: EddySubscriberGaps, eval_time: 15m }
      - alertname: EddySubscriberGaps
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: "Subscribers at ill have been told that they missed items." }

  - name: a new incomplete answer
    interval: 1m
    input_series:
      - { series: 'eddy_answers_incomplete_total{instance="ill"}', values: 3 3 4x20 }
      - { series: 'eddy_answers_incomplete_total{instance="well"}', values: 3x22 }
    alert_rule_test:
      - { alertname: EddyAnswersIncomplete, eval_time: 1m }
      - { alertname: EddyAnswersIncomplete, eval_time: 15m }
      - alertname: EddyAnswersIncomplete
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations: { summary: "Requests at ill have ended as incomplete." }

  - name: holes count only once the store has stopped filling
    interval: 1m
    input_series:
      - { series: 'eddy_store_holes{instance="ill", filter="n > 1"}', values: 1x9 }
      - { series: 'eddy_store_holes{instance="well", filter="n > 1"}', values: 1x9 }
      - { series: 'eddy_store_filling{instance="ill", filter="n > 1"}', values: 0x9 }
      - { series: 'eddy_store_filling{instance="well", filter="n > 1"}', values: 1x9 }
    alert_rule_test:
      - { alertname: EddyStoreHasHoles, eval_time: 4m }
      - alertname: EddyStoreHasHoles
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill, filter: "n > 1" }
            exp_annotations: { summary: "The store of [n > 1] at ill lacks items that nobody within reach has." }

  - name: a store's new gap
    interval: 1m
    input_series:
      - { series: 'eddy_store_gaps_total{instance="ill", filter="n > 1"}', values: 3 3 4x20 }
      - { series: 'eddy_store_gaps_total{instance="well", filter="n > 1"}', values: 3x22 }
    alert_rule_test:
      - { alertname: EddyStoreGaps, eval_time: 1m }
      - { alertname: EddyStoreGaps, eval_time: 15m }
      - alertname: EddyStoreGaps
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill, filter: "n > 1" }
            exp_annotations: { summary: "The store of [n > 1] at ill may have missed items." }

  - name: copies that stay short
    interval: 1m
    input_series:
      - { series: 'eddy_manager_stores_short{instance="ill"}', values: 1x20 }
      - { series: 'eddy_manager_stores_short{instance="well"}', values: 0x5 1x15 }
    alert_rule_test:
      - { alertname: EddyStoreShortOfCopies, eval_time: 14m }
      - alertname: EddyStoreShortOfCopies
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations: { summary: "Stores at ill have fewer copies than manager.copies." }

  - name: a group that falls behind
    interval: 1m
    input_series:
      - { series: 'eddy_group_lag_seconds{instance="ill", group="billing"}', values: 120+60x9 }
      - { series: 'eddy_group_lag_seconds{instance="well", group="billing"}', values: 30x9 }
    alert_rule_test:
      - { alertname: EddyGroupLagging, eval_time: 4m }
      - alertname: EddyGroupLagging
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill, group: billing }
            exp_annotations: { summary: "The oldest job of group billing has waited 7m 0s." }

  - name: failed jobs, until they are retried
    interval: 1m
    input_series:
      - { series: 'eddy_group_failed_jobs{instance="ill", group="billing"}', values: 0 2 0 }
      - { series: 'eddy_group_failed_jobs{instance="well", group="billing"}', values: 0x2 }
    alert_rule_test:
      - { alertname: EddyGroupHasFailedJobs, eval_time: 0m }
      - { alertname: EddyGroupHasFailedJobs, eval_time: 2m }
      - alertname: EddyGroupHasFailedJobs
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill, group: billing }
            exp_annotations: { summary: "Jobs of group billing have used up their attempts." }

  - name: a group's new gap
    interval: 1m
    input_series:
      - { series: 'eddy_group_gaps_total{instance="ill", group="billing"}', values: 3 3 4x20 }
      - { series: 'eddy_group_gaps_total{instance="well", group="billing"}', values: 3x22 }
    alert_rule_test:
      - { alertname: EddyGroupGaps, eval_time: 1m }
      - { alertname: EddyGroupGaps, eval_time: 15m }
      - alertname: EddyGroupGaps
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill, group: billing }
            exp_annotations: { summary: "Group billing may have lost jobs." }

  - name: pieces that no cache restores
    interval: 1m
    input_series:
      - { series: 'eddy_files_lacking_pieces{instance="ill"}', values: 1x9 }
      - { series: 'eddy_files_lacking_pieces{instance="well"}', values: 1 1 0x7 }
    alert_rule_test:
      - { alertname: EddyFileDamaged, eval_time: 4m }
      - alertname: EddyFileDamaged
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: "A file that was put at ill is damaged, and must be put again." }

  - name: a dropped request
    interval: 1m
    input_series:
      - { series: 'eddy_carried_dropped_total{instance="ill"}', values: 3 3 4x20 }
      - { series: 'eddy_carried_dropped_total{instance="well"}', values: 3x22 }
    alert_rule_test:
      - { alertname: EddyCarriedRequestsDropped, eval_time: 1m }
      - { alertname: EddyCarriedRequestsDropped, eval_time: 15m }
      - alertname: EddyCarriedRequestsDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations: { summary: "ill has no room for requests that wait." }

  - name: a refusal a second, and not one a minute
    interval: 1m
    input_series:
      - { series: 'eddy_refusals_total{instance="ill", reason="wrong_token"}', values: 0+60x20 }
      - { series: 'eddy_refusals_total{instance="well", reason="wrong_token"}', values: 0+1x20 }
    alert_rule_test:
      - { alertname: EddyCallersRefused, eval_time: 9m }
      - alertname: EddyCallersRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill, reason: wrong_token }
            exp_annotations: { summary: "ill keeps refusing callers, for the reason wrong_token." }
