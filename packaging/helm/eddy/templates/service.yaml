# For clients. It leads to any broker that is ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "eddy.name" . | quote }}
  {{- include "eddy.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "eddy.selectorLabels" . | nindent 4 }}
  ports:
    {{- include "eddy.servicePorts" . | trim | nindent 4 }}
