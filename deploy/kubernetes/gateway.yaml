apiVersion: apps/v1
kind: Deployment
metadata:
  name: keytoll-gateway
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: keytoll, app.kubernetes.io/component: gateway}
  template:
    metadata:
      labels: {app.kubernetes.io/name: keytoll, app.kubernetes.io/component: gateway}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9101"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The preStop pause, gate.drain_seconds (65 by default), and 20 s to finish.
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: keytoll, app.kubernetes.io/component: gateway}
      containers:
        - name: gateway
          image: keytoll
          args: [serve, gateway, --host, 0.0.0.0, --port, "8000", --workers, "2",
                 --internal-host, 0.0.0.0, --internal-port, "9101"]
          ports:
            - {name: http, containerPort: 8000}
            - {name: internal, containerPort: 9101}
          env:
            - name: KEYTOLL_RABBITMQ_URL
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_RABBITMQ_URL}}
            - name: KEYTOLL_SEALING_SECRET
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_SEALING_SECRET}}
            - name: KEYTOLL_REDIS_URL
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_REDIS_URL}}
            - name: KEYTOLL_KEY_PEPPER
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_KEY_PEPPER}}
            - name: KEYTOLL_STRIPE_WEBHOOK_SECRET
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_STRIPE_WEBHOOK_SECRET}}
            - name: KEYTOLL_UPSTREAM_SECRET
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_UPSTREAM_SECRET, optional: true}}
            - name: KEYTOLL_STRIPE_PUBLISHABLE_KEY
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_STRIPE_PUBLISHABLE_KEY, optional: true}}
            - name: KEYTOLL_TURNSTILE_SITE_KEY
              valueFrom: {secretKeyRef: {name: keytoll, key: KEYTOLL_TURNSTILE_SITE_KEY, optional: true}}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: internal}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Calls still arrive until every node has heard that the pod is going.
            preStop: {exec: {command: [sleep, "5"]}}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: plans, mountPath: /etc/keytoll, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: plans, configMap: {name: keytoll}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keytoll-gateway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: keytoll, app.kubernetes.io/component: gateway}
---
apiVersion: v1
kind: Service
metadata:
  name: keytoll-gateway
spec:
  selector: {app.kubernetes.io/name: keytoll, app.kubernetes.io/component: gateway}
  ports:
    - {name: http, port: 80, targetPort: http}
