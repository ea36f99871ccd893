{{- include "eddy.checks" . }}
{{- $name := include "eddy.name" . }}
{{- $selector := include "eddy.selectorLabels" . | fromYaml }}
{{- $ports := include "eddy.ports" . | fromYaml }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty .Values.tls.secretName) }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name | quote }}
  {{- include "eddy.metadata" . | nindent 2 }}
spec:
  {{- if not (kindIs "invalid" .Values.replicas) }}
  replicas: {{ int .Values.replicas }}
  {{- end }}
  serviceName: {{ $name }}-peers
  # A pod that is down must not keep the others from starting. Upgrades still go one pod at a time.
  podManagementPolicy: Parallel
  minReadySeconds: {{ int .Values.minReadySeconds }}
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (dict) $selector (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      annotations:
        {{- /* A change of this annotation is what restarts the pods for new settings. */}}
        {{- $checksum := print .Values.settings (.Files.Get "files/start.sh") | sha256sum }}
        {{- merge (dict "checksum/settings" $checksum) (.Values.podAnnotations | default dict) | toYaml | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      # The variables for a Service whose name starts with "eddy" would look like settings.
      enableServiceLinks: false
      {{- with .Values.podSecurityContext }}
      securityContext:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- toYaml $selector | nindent 14 }}
        {{- end }}
      {{- end }}
      containers:
        - name: broker
          image: {{ print .Values.image.repository ":" (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/bin/sh, /etc/eddy/chart/start.sh]
          args:
            - --config=/etc/eddy/chart/broker.toml
            {{- if .Values.users.secretName }}
            - --config=/etc/eddy/users/users.toml
            {{- end }}
            {{- if .Values.tls.secretName }}
            - --set=tls.cert=/etc/eddy/tls/tls.crt
            - --set=tls.key=/etc/eddy/tls/tls.key
            - --set=tls.ca=/etc/eddy/tls/ca.crt
            {{- end }}
            {{- if .Values.persistence.enabled }}
            # The volume's own root belongs to root, and may hold lost+found.
            - --data-dir=/data/broker
            {{- end }}
            {{- if .Values.insecure }}
            - --insecure
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_IPS
              valueFrom:
                fieldRef:
                  fieldPath: status.podIPs
            - name: PEER_DOMAIN
              value: {{ include "eddy.peerDomain" . }}
            - name: PEER_PORT
              value: {{ quote $ports.eddy }}
            - name: HTTP_PORT
              value: {{ quote $ports.http }}
            {{- with $ports.mqtt }}
            - name: MQTT_PORT
              value: {{ quote . }}
            {{- end }}
          ports:
            {{- range $portName, $port := $ports }}
            - name: {{ $portName }}
              containerPort: {{ $port }}
            {{- end }}
          # /healthz fails with the disk. That should take the broker out of the clients' Service, but a
          # restart would not cure it, and would lose the cache. So the other probes ask for the
          # dashboard's page, which needs no token and stops being served if routing hangs.
          readinessProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /, port: http, scheme: {{ $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # The ports open only once the data folder is repaired or migrated, so this allows an hour.
          startupProbe:
            httpGet: {path: /, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 1800
          # `kubectl describe pod` then shows why a broker would not start.
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          # None uses subPath, with which a renewed Secret would never reach the pod.
          volumeMounts:
            - {name: chart, mountPath: /etc/eddy/chart, readOnly: true}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /etc/eddy/tls, readOnly: true}
            {{- end }}
            {{- if .Values.users.secretName }}
            - {name: users, mountPath: /etc/eddy/users, readOnly: true}
            {{- end }}
            {{- if .Values.persistence.enabled }}
            - {name: data, mountPath: /data}
            {{- end }}
      volumes:
        - name: chart
          configMap:
            name: {{ $name | quote }}
        {{- range $volume := list "tls" "users" }}
        {{- with (get $.Values $volume).secretName }}
        - name: {{ $volume }}
          secret:
            secretName: {{ quote . }}
            defaultMode: 288 # 0440: the broker reads it through fsGroup.
        {{- end }}
        {{- end }}
  {{- if .Values.persistence.enabled }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- if kindIs "string" .Values.persistence.storageClassName }}
        storageClassName: {{ quote .Values.persistence.storageClassName }}
        {{- end }}
        resources:
          requests:
            storage: {{ quote .Values.persistence.size }}
  {{- end }}
