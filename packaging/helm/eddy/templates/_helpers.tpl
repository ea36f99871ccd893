{{- define "eddy.name" -}}
{{- .Values.fullnameOverride | default (ternary .Release.Name (print .Release.Name "-eddy") (contains "eddy" .Release.Name)) -}}
{{- end }}

{{/* Each pod's DNS name is its own name under this one. The pods' search path adds the cluster's domain. */}}
{{- define "eddy.peerDomain" -}}
{{ include "eddy.name" . }}-peers.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "eddy.selectorLabels" -}}
app.kubernetes.io/name: eddy
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* The fields of every object's metadata but its name. */}}
{{- define "eddy.metadata" -}}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "eddy.selectorLabels" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | replace "+" "_" | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{- end }}

{{/* The brokers' ports, by name. The Services use the same numbers. */}}
{{- define "eddy.ports" -}}
eddy: 7440
http: 7441
{{- if .Values.mqtt.enabled }}
mqtt: {{ if .Values.tls.secretName }}8883{{ else }}1883{{ end }}
{{- end }}
{{- end }}

{{/*
A service mesh takes a port named "http" for plain text, unless it is told otherwise.
*/}}
{{- define "eddy.servicePorts" -}}
{{- range $name, $port := include "eddy.ports" . | fromYaml }}
- name: {{ $name }}
  port: {{ $port }}
  targetPort: {{ $name }}
  {{- if and (eq $name "http") $.Values.tls.secretName }}
  appProtocol: https
  {{- end }}
{{- end }}
{{- end }}
