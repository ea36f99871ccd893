{{/* Stops an install that could not work, and says what to change. */}}
{{- define "eddy.checks" -}}
{{- $name := include "eddy.name" . }}
{{- /* A pod's label holds the name and 11 more characters, and may have 63. */}}
{{- if not (regexMatch "^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$" $name) }}
  {{- fail (printf "%q cannot name the brokers. Set fullnameOverride to at most 52 lower-case letters, digits and hyphens, with a letter first." $name) }}
{{- end }}

{{- if not .Values.image.repository }}
  {{- fail "image.repository is not set. No image of Eddy is published: build its Dockerfile, push that to your registry, and name it here." }}
{{- end }}

{{- if and (not .Values.tls.secretName) (or .Values.users.secretName (not .Values.insecure)) }}
  {{- fail (printf "tls.secretName is not set. Name a Secret with tls.crt, tls.key and ca.crt, whose certificate is for *.%s and %s.%s.svc. To run with neither TLS nor users, set insecure=true and no users.secretName." (include "eddy.peerDomain" .) $name .Release.Namespace) }}
{{- end }}
{{- if not (or .Values.users.secretName .Values.insecure) }}
  {{- fail "users.secretName is not set. Name a Secret whose key users.toml holds what `eddy user` prints. To let anybody in, set insecure=true." }}
{{- end }}

{{- /* A Secret that does not exist may be on its way, as from cert-manager, so NOTES.txt only warns of it. */}}
{{- range $value, $keys := dict "tls" (list "tls.crt" "tls.key" "ca.crt") "users" (list "users.toml") }}
  {{- with $secretName := (get $.Values $value).secretName }}
    {{- with $secret := lookup "v1" "Secret" $.Release.Namespace $secretName }}
      {{- range $key := $keys }}
        {{- if not (get ($secret.data | default dict) $key) }}
          {{- fail (printf "the Secret %s has nothing under the key %s. %s.secretName needs one with: %s." $secretName $key $value (join ", " $keys)) }}
        {{- end }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}

{{- $settings := fromToml .Values.settings }}
{{- with $settings.Error }}
  {{- fail (print "settings is not TOML: " .) }}
{{- end }}
{{- range $key := list "name" "listen" "http" "peers" "data_dir" "insecure" "mqtt.listen" "tls.cert" "tls.key" "tls.ca" }}
  {{- $path := splitList "." $key }}
  {{- $section := ternary $settings (get $settings (first $path)) (eq (len $path) 1) }}
  {{- if and (kindIs "map" $section) (hasKey $section (last $path)) }}
    {{- fail (printf "settings has %s, which the chart sets from its own values. Remove it." $key) }}
  {{- end }}
{{- end }}
{{- if hasKey $settings "users" }}
  {{- fail "settings has users. Put them in the Secret that users.secretName names." }}
{{- end }}
{{- end }}
