# Every value of the chart, with its default. docs/kubernetes.md explains them.

image:
  # Required. No image is published, so build the Dockerfile and push it to your own registry.
  repository: ""
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# As in a pod: [{name: my-registry}]
imagePullSecrets: []

# How many brokers there are. With null, an upgrade leaves that to `kubectl scale`.
replicas: 3
# The name of the StatefulSet and of the clients' Service. Empty means the release's name, with
# "-eddy" added unless it has "eddy" in it.
fullnameOverride: ""

tls:
  # Required. A Secret with the keys tls.crt, tls.key and ca.crt.
  secretName: ""
users:
  # Required. A Secret with the key users.toml, which holds what `eddy user` prints.
  secretName: ""
# Does without those Secrets. Whoever can reach a pod can then do anything.
insecure: false

# The text of a settings file for every broker. The chart itself sets name, listen, http, peers,
# data_dir, insecure, mqtt.listen, tls.cert, tls.key and tls.ca.
#   settings: |
#     stores = ["mag >= 4.5"]
#     cache.size = "256MiB"
settings: ""

mqtt:
  # Serves MQTT on port 8883, or without TLS on 1883.
  enabled: false

# A volume for each broker's data folder. Kubernetes refuses to change these after the install.
persistence:
  enabled: true
  size: 20Gi
  # Null means the cluster's default class.
  storageClassName: null

# The Service for clients.
service:
  type: ClusterIP
  annotations: {}

disruptionBudget:
  enabled: true
  # How many brokers may be down at once for a drain of nodes.
  maxUnavailable: 1
# How long an upgrade waits after each broker. Its peers need that long to find its new address,
# since cluster DNS commonly caches the old one for 30 seconds.
minReadySeconds: 30

# There is no memory limit, because the need follows the settings: the cache, the journal, flow
# control and stores.
resources:
  requests:
    cpu: 100m
    memory: 256Mi

# The rest go into the pods as they are.
podAnnotations: {}
podLabels: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Empty spreads the brokers over nodes and zones, as far as there are enough.
topologySpreadConstraints: []
