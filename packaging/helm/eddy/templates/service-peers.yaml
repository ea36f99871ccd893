# Gives each pod a DNS name of its own.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "eddy.name" . }}-peers
  {{- include "eddy.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  # A broker whose disk fails is not ready, but it still routes, so its peers must find it.
  publishNotReadyAddresses: true
  selector:
    {{- include "eddy.selectorLabels" . | nindent 4 }}
  ports:
    {{- include "eddy.servicePorts" . | trim | nindent 4 }}
