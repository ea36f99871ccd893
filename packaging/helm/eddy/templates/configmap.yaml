apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "eddy.name" . | quote }}
  {{- include "eddy.metadata" . | nindent 2 }}
data:
  {{- dict "broker.toml" .Values.settings "start.sh" (.Files.Get "files/start.sh") | toYaml | nindent 2 }}
