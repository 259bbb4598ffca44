{{/* Takes a list of the root and some components, and gives them as a policy's peers. */}}
{{- define "keyfold.peers" -}}
{{- range rest . }}
- podSelector:
    matchLabels: {{- include "keyfold.selector" (list (first $) .) | nindent 6 }}
{{- end }}
{{- end }}

{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $trial := .Values.trial.enabled }}
{{- $dns := dict "ports" (list (dict "port" 53 "protocol" "UDP") (dict "port" 53 "protocol" "TCP")) }}
{{- $http := list (dict "port" 8750) }}
{{- $peers := dict }}
{{- range list "gateway" "test" "postgres" "redis" "migrate" "key-registry" "round-coordinator" "aggregator" }}
  {{- $_ := set $peers . (include "keyfold.peers" (list $ .) | fromYamlArray | first) }}
{{- end }}
{{- $registry := get $peers "key-registry" }}
{{- $coordinator := get $peers "round-coordinator" }}

{{- $toDatabase := ternary (list (dict "to" (list $peers.postgres))) $policy.databaseEgress $trial }}
{{- $toStores := ternary (list (dict "to" (list $peers.redis))) $policy.storeEgress $trial }}
{{- $toRegistryStores := concat (list $dns) $toDatabase $policy.extraEgress }}
{{- $toAllStores := concat $toRegistryStores $toStores }}
{{- $scraped := ternary list (list (dict "from" $policy.scrapers "ports" (list (dict "port" 9750)))) (empty $policy.scrapers) }}
{{- $called := append $scraped (dict "from" (concat $policy.callers (list $peers.gateway $peers.test)) "ports" $http) }}
{{- $tested := append $scraped (dict "from" (list $peers.test) "ports" $http) }}

{{- /* For each component, what may come in and what may go out. */}}
{{- $rules := dict
  "key-registry" (list $called (concat $toRegistryStores ($policy.identityProviderEgress | default list)))
  "round-coordinator" (list $called $toAllStores)
  "aggregator" (list $tested $toAllStores)
  "migrate" (list list (concat (list $dns) $toDatabase))
}}
{{- if $trial }}
  {{- $_ := set $rules "gateway" (list $called (list $dns (dict "to" (list $registry $coordinator) "ports" $http))) }}
  {{- $_ := set $rules "postgres" (list (list (dict "from" (list $registry $coordinator $peers.aggregator $peers.migrate))) list) }}
  {{- $_ := set $rules "redis" (list (list (dict "from" (list $coordinator $peers.aggregator))) list) }}
{{- end }}

{{- range $component, $rule := $rules }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- if eq $component "migrate" }}
  {{- /* With its job, which would otherwise run under the rules of the revision before. */}}
  {{- include "keyfold.migrationMetadata" (list $ "-1") | nindent 2 }}
  {{- else }}
  {{- include "keyfold.metadata" (list $ $component) | nindent 2 }}
  {{- end }}
spec:
  podSelector:
    matchLabels: {{- include "keyfold.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress: {{- toYaml (first $rule) | nindent 4 }}
  egress: {{- toYaml (last $rule) | nindent 4 }}
{{- end }}
{{- end }}
