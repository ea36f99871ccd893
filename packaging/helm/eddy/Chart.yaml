apiVersion: v2
name: eddy
description: An overlay of publish/subscribe brokers that routes items by content
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.25.0-0"
keywords: [pubsub, broker, messaging, mqtt]
