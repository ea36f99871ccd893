#!/bin/sh
# Starts a pod's broker with the settings that differ from pod to pod. Arguments go to the broker.
set -eu

# Pod N dials pod N/3+1 and the two below it, and the first three pods dial all that are below them.
# - It dials only lower numbers, which exist at any scale, so scaling changes no pod's peers.
# - Each pod has three links to the pods before it, so the rest stay connected with any two down.
# - No pod has over 12 links, and the longest path grows with the logarithm of the number of pods.
number=${POD_NAME##*-}
highest=$((number < 3 ? number - 1 : number / 3 + 1))
peers=
for peer in $((highest - 2)) $((highest - 1)) $highest; do
    if [ "$peer" -ge 0 ]; then peers=${peers:+$peers,}${POD_NAME%-*}-$peer.$PEER_DOMAIN:$PEER_PORT; fi
done

# An IPv6 socket takes IPv4 too, but a node may have no IPv6 at all.
case $POD_IPS in
*:*) any='[::]' ;;
*) any=0.0.0.0 ;;
esac

exec eddy broker --name "$POD_NAME" --listen "$any:$PEER_PORT" --http "$any:$HTTP_PORT" \
    ${MQTT_PORT:+--mqtt "$any:$MQTT_PORT"} ${peers:+--peer "$peers"} "$@"
