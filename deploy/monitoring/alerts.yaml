groups:
  - name: perago
    rules:
      - alert: PeragoFenceBreached
        expr: sum by (task) (increase(perago_failures_total{code="fence_breached"}[30m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "A commit of {{ $labels.task }} landed on a head that it was not made for."
          description: Check the commit that the task's reason names with `perago show`, and run `perago prepare`.

      - alert: PeragoNoWorker
        expr: absent(perago_slots)
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: No worker is being scraped.
          description: The pod's last log line says why a worker does not start.

      - alert: PeragoLakeFSDown
        expr: max(perago_breaker_open) == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Workers are holding tasks back, because lakeFS does not answer or refuses their keys.
          description: The log event breaker_opened has the cause. Work resumes by itself.

      - alert: PeragoConductorDown
        expr: sum(rate(perago_poll_failures_total[2m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Workers cannot poll Conductor.
          description: The log event poll_failed has the cause. Work resumes by itself.

      - alert: PeragoProcessCannotStart
        expr: increase(perago_process_failures_total[3m]) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot start a process for its tasks."
          description: /readyz and the log event process_failed have the cause.

      - alert: PeragoTaskFailing
        expr: |
          sum by (task) (rate(perago_attempts_total{outcome=~"failed|failed_terminally"}[15m]))
            / sum by (task) (rate(perago_attempts_total[15m])) > 0.25
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Over a quarter of the attempts of {{ $labels.task }} fail."
          description: perago_failures_total has the error codes.

      - alert: PeragoProcessesDying
        expr: sum by (task) (increase(perago_failures_total{code="process_died"}[30m])) > 2
        labels:
          severity: warning
        annotations:
          summary: "The process of {{ $labels.task }} keeps dying."
          description: After SIGKILL, give the pod more memory or lower -j.

      - alert: PeragoBudgetTooSmall
        expr: sum by (task) (increase(perago_failures_total{code=~"outcome_unknown|budget_spent"}[30m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.task }} ran out of time, or never learned whether its merge landed."
          description: A retry supersedes such a merge. Compare perago_merge_duration_seconds with the task's budget.

      - alert: PeragoMergesSlow
        # Half of the default merge timeout.
        expr: histogram_quantile(0.99, sum by (task, le) (rate(perago_merge_duration_seconds_bucket[30m]))) > 30
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The slowest merges of {{ $labels.task }} take over 30 s."
          description: Raise the task's lakefs_merge_timeout_seconds, or find out what slows lakeFS.

      - alert: PeragoSoftFence
        expr: sum by (task) (increase(perago_publications_total{fence="soft"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.task }} publishes with the soft fence."
          description: Run `perago prepare` on the branch that the log event soft_fence names.

      - alert: PeragoBacklog
        expr: histogram_quantile(0.9, sum by (task, le) (rate(perago_queue_wait_seconds_bucket[15m]))) > 300
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.task }} waits over five minutes for a worker."
          description: Add pods, or raise -j.

      - alert: PeragoRunsNeedAPerson
        # Each worker counts all of Conductor's runs, so the counts are not added up.
        expr: max by (need) (perago_runs_attention) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} runs need a person: {{ $labels.need }}."
          description: "`perago status --attention` lists them, each with what to do."
