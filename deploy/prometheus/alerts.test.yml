# promtool test rules alerts.test.yml
# Each alert is silent in the first half hour, and fires once its trouble has lasted.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: up{job="keytoll", instance="billing:9103"}
        values: 1x30 0x59
      - series: up{job="another"}
        values: 0x90
    alert_rule_test:
      - {alertname: KeytollServiceDown, eval_time: 30m}
      - alertname: KeytollServiceDown
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page, job: keytoll, instance: "billing:9103"}
            exp_annotations: {summary: A Keytoll process does not answer.}

  # A refusal for a limit is no failure.
  - interval: 1m
    input_series:
      - series: keytoll_gate_calls_total{outcome="admitted"}
        values: 0+100x90
      - series: keytoll_gate_calls_total{outcome="rate_limited"}
        values: 0+100x90
      - series: keytoll_gate_calls_total{outcome="service_unavailable"}
        values: 0x30 10+10x59
    alert_rule_test:
      - {alertname: KeytollGateFailing, eval_time: 30m}
      - alertname: KeytollGateFailing
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: The gate cannot decide over 1% of calls.}

  - interval: 1m
    input_series:
      - series: keytoll_gate_redis_seconds_bucket{le="0.1"}
        values: 0+100x30 3050+50x59
      - series: keytoll_gate_redis_seconds_bucket{le="0.5"}
        values: 0+100x90
      - series: keytoll_gate_redis_seconds_bucket{le="+Inf"}
        values: 0+100x90
    alert_rule_test:
      - {alertname: KeytollGateSlow, eval_time: 30m}
      - alertname: KeytollGateSlow
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: The gate's slowest decisions take over 100 ms.}

  # It cannot be reached, and has never answered 5xx.
  - interval: 1m
    input_series:
      - series: keytoll_gate_calls_total{outcome="admitted"}
        values: 0+100x90
      - series: keytoll_upstream_answers_total{status="404"}
        values: 0+50x90
      - series: keytoll_gate_calls_total{outcome="upstream_unavailable"}
        values: 0x30 50+50x59
    alert_rule_test:
      - {alertname: KeytollUpstreamFailing, eval_time: 30m}
      - alertname: KeytollUpstreamFailing
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: Your API fails over 5% of forwarded calls.}

  # It answers 5xx.
  - interval: 1m
    input_series:
      - series: keytoll_gate_calls_total{outcome="admitted"}
        values: 0+100x90
      - series: keytoll_upstream_answers_total{status="500"}
        values: 0x30 50+50x59
    alert_rule_test:
      - {alertname: KeytollUpstreamFailing, eval_time: 30m}
      - alertname: KeytollUpstreamFailing
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: Your API fails over 5% of forwarded calls.}

  - interval: 1m
    input_series:
      - series: keytoll_http_requests_total{route="GET /readyz", status="503"}
        values: 0+10x90
      - series: keytoll_http_requests_total{route="POST /auth/checkout", status="200"}
        values: 0+2x90
      - series: keytoll_http_requests_total{route="POST /auth/checkout", status="503"}
        values: 0x30 1+1x59
    alert_rule_test:
      - {alertname: KeytollRouteFailing, eval_time: 30m}
      - alertname: KeytollRouteFailing
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page, route: POST /auth/checkout}
            exp_annotations: {summary: POST /auth/checkout fails over 10% of requests.}

  - interval: 1m
    input_series:
      - series: keytoll_dead_letters_open{queue="keytoll.notifier.inbox"}
        values: 0x30 1x59
    alert_rule_test:
      - {alertname: KeytollDeadLetters, eval_time: 30m}
      - alertname: KeytollDeadLetters
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page, queue: keytoll.notifier.inbox}
            exp_annotations: {summary: keytoll.notifier.inbox has dead letters.}

  # One retry is no cause.
  - interval: 1m
    input_series:
      - series: keytoll_messages_total{queue="keytoll.notifier.inbox", fate="retried"}
        values: 0x10 1x19 2+1x59
    alert_rule_test:
      - {alertname: KeytollMessagesRetried, eval_time: 30m}
      - alertname: KeytollMessagesRetried
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: ticket, queue: keytoll.notifier.inbox}
            exp_annotations: {summary: Messages of keytoll.notifier.inbox keep failing.}

  # A burst that drains is no cause.
  - interval: 1m
    input_series:
      - series: keytoll_queue_messages{queue="keytoll.billing.inbox"}
        values: 0x24 900x5 500x59
    alert_rule_test:
      - {alertname: KeytollQueueBacklog, eval_time: 30m}
      - alertname: KeytollQueueBacklog
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page, queue: keytoll.billing.inbox}
            exp_annotations: {summary: Messages pile up in keytoll.billing.inbox.}

  - interval: 1m
    input_series:
      - series: keytoll_outbox_messages{instance="accounts:9102"}
        values: 0x26 3 0 2 1x60
    alert_rule_test:
      - {alertname: KeytollOutboxStuck, eval_time: 30m}
      - alertname: KeytollOutboxStuck
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page, instance: "accounts:9102"}
            exp_annotations: {summary: A service cannot publish what it has committed.}

  # Declined cards are no failure.
  - interval: 1m
    input_series:
      - series: keytoll_stripe_calls_total{outcome="refused"}
        values: 0+5x90
      - series: keytoll_stripe_calls_total{outcome="unanswered"}
        values: 0x30 5+5x59
    alert_rule_test:
      - {alertname: KeytollStripeFailing, eval_time: 30m}
      - alertname: KeytollStripeFailing
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: Over a quarter of calls to Stripe fail.}

  # Bad signatures among good ones are no cause.
  - interval: 1m
    input_series:
      - series: keytoll_http_requests_total{route="POST /webhooks/stripe", status="400"}
        values: 0+1x90
      - series: keytoll_http_requests_total{route="POST /webhooks/stripe", status="200"}
        values: 0+1x5 5x84
    alert_rule_test:
      - {alertname: KeytollWebhooksRefused, eval_time: 30m}
      - alertname: KeytollWebhooksRefused
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: Every webhook of the last hour was refused.}

  - interval: 1m
    input_series:
      - series: keytoll_reconcile_repairs_total
        values: 0x10 1x19 2+1x59
    alert_rule_test:
      - {alertname: KeytollWebhooksMissed, eval_time: 30m}
      - alertname: KeytollWebhooksMissed
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: The reconcile is repairing what webhooks should have told.}

  # Times count from 0 here.
  - interval: 1m
    input_series:
      - series: keytoll_reconcile_finished_seconds
        values: 0x90
    alert_rule_test:
      - {alertname: KeytollReconcileStale, eval_time: 30m}
      - alertname: KeytollReconcileStale
        eval_time: 92m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: No comparison with Stripe has finished lately.}

  - interval: 1m
    input_series:
      - series: keytoll_double_subscriptions_total
        values: 0x40 1x49
    alert_rule_test:
      - {alertname: KeytollDoubleSubscription, eval_time: 30m}
      - alertname: KeytollDoubleSubscription
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: A customer pays for two subscriptions.}

  # Two replicas report the same notices. One kind is mended before its alert fires.
  - interval: 1m
    input_series:
      - series: keytoll_operator_notices{kind="unbillable", instance="a"}
        values: 0x9 2x49 0x30
      - series: keytoll_operator_notices{kind="unbillable", instance="b"}
        values: 0x9 2x49 0x30
      - series: keytoll_operator_notices{kind="unknown_price", instance="a"}
        values: 0x19 1x11 0x58
    alert_rule_test:
      - {alertname: KeytollOperatorNotices, eval_time: 20m}
      - alertname: KeytollOperatorNotices
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: ticket, kind: unbillable}
            exp_annotations: {summary: "Open notices of the kind unbillable: 2."}
      - {alertname: KeytollOperatorNotices, eval_time: 70m}
