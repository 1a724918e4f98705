# docs/operations.md says what to do about each. `page` is worth waking someone for.
groups:
  - name: keytoll-calls
    rules:
      - alert: KeytollServiceDown
        expr: up{job="keytoll"} == 0 or absent(up{job="keytoll"})
        for: 2m
        labels: {severity: page}
        annotations: {summary: A Keytoll process does not answer.}

      - alert: KeytollGateFailing
        expr: >
          sum(rate(keytoll_gate_calls_total{outcome=~"service_unavailable|internal_error"}[5m]))
          / sum(rate(keytoll_gate_calls_total[5m])) > 0.01
        for: 2m
        labels: {severity: page}
        annotations: {summary: The gate cannot decide over 1% of calls.}

      - alert: KeytollGateSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(keytoll_gate_redis_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: The gate's slowest decisions take over 100 ms.}

      - alert: KeytollUpstreamFailing
        expr: >
          (
            (sum(rate(keytoll_upstream_answers_total{status=~"5.."}[5m])) or vector(0))
            + (sum(rate(keytoll_gate_calls_total{outcome=~"upstream_.+"}[5m])) or vector(0))
          ) / sum(rate(keytoll_gate_calls_total{outcome=~"admitted|public"}[5m])) > 0.05
        for: 5m
        labels: {severity: page}
        annotations: {summary: Your API fails over 5% of forwarded calls.}

      - alert: KeytollRouteFailing
        expr: >
          sum by (route) (rate(keytoll_http_requests_total{status=~"5..", route!~".*/readyz"}[10m]))
          / sum by (route) (rate(keytoll_http_requests_total[10m])) > 0.1
        for: 10m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.route }} fails over 10% of requests."}

  - name: keytoll-messages
    rules:
      - alert: KeytollDeadLetters
        expr: max by (queue) (keytoll_dead_letters_open) > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.queue }} has dead letters."}

      - alert: KeytollMessagesRetried
        expr: sum by (queue) (rate(keytoll_messages_total{fate="retried"}[10m])) > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Messages of {{ $labels.queue }} keep failing."}

      - alert: KeytollQueueBacklog
        expr: max by (queue) (keytoll_queue_messages{queue!="keytoll.billing.imports"}) > 100
        for: 10m
        labels: {severity: page}
        annotations: {summary: "Messages pile up in {{ $labels.queue }}."}

      - alert: KeytollOutboxStuck
        expr: min_over_time(keytoll_outbox_messages[5m]) > 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: A service cannot publish what it has committed.}

  - name: keytoll-money
    rules:
      - alert: KeytollStripeFailing
        expr: >
          sum(rate(keytoll_stripe_calls_total{outcome=~"failed|unanswered"}[10m]))
          / sum(rate(keytoll_stripe_calls_total[10m])) > 0.25
        for: 10m
        labels: {severity: page}
        annotations: {summary: Over a quarter of calls to Stripe fail.}

      - alert: KeytollWebhooksRefused
        # Anyone can post a bad signature, so it counts only while no good one comes.
        expr: >
          sum(rate(keytoll_http_requests_total{route="POST /webhooks/stripe", status="400"}[1h])) > 0
          unless
          sum(rate(keytoll_http_requests_total{route="POST /webhooks/stripe", status="200"}[1h])) > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: Every webhook of the last hour was refused.}

      - alert: KeytollWebhooksMissed
        expr: sum(increase(keytoll_reconcile_repairs_total[1h])) > 3
        labels: {severity: ticket}
        annotations: {summary: The reconcile is repairing what webhooks should have told.}

      - alert: KeytollReconcileStale
        # It is 0 from a restart until the next round, which `for` waits out.
        expr: time() - max(keytoll_reconcile_finished_seconds) > 3600
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: No comparison with Stripe has finished lately.}

      - alert: KeytollDoubleSubscription
        expr: sum(increase(keytoll_double_subscriptions_total[1h])) > 0
        labels: {severity: ticket}
        annotations: {summary: A customer pays for two subscriptions.}

      - alert: KeytollOperatorNotices
        # Each replica of billing reports the same notices, so a sum would count them twice.
        expr: max by (kind) (keytoll_operator_notices) > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Open notices of the kind {{ $labels.kind }}: {{ $value }}."}
