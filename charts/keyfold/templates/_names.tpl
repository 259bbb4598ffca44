{{/* Short enough to leave room for a component's name. */}}
{{- define "keyfold.name" -}}
{{- ternary .Release.Name (printf "%s-keyfold" .Release.Name) (contains "keyfold" .Release.Name) | trunc 44 | trimSuffix "-" -}}
{{- end }}

{{/* These two take a list of the root and a component. */}}
{{- define "keyfold.selector" -}}
app.kubernetes.io/name: keyfold
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- with last . }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{- define "keyfold.metadata" -}}
{{- $root := first . -}}
name: {{ list (include "keyfold.name" $root) (last .) | compact | join "-" }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "keyfold.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{/* Each service's values over the defaults, by its component, as YAML. */}}
{{- define "keyfold.services" -}}
{{- range $component, $key := dict "key-registry" "keyRegistry" "round-coordinator" "roundCoordinator" "aggregator" "aggregator" }}
{{ $component }}: {{ mergeOverwrite (deepCopy $.Values.defaults) (deepCopy (get $.Values $key)) | toJson }}
{{- end }}
{{- end }}

{{/* Takes a list of the root, and "database" or "redis". It gives a source of a projected volume. */}}
{{- define "keyfold.storeUrl" -}}
{{- $root := first . -}}
{{- $store := get $root.Values (last .) -}}
secret:
{{- if $root.Values.trial.enabled }}
  name: {{ include "keyfold.name" $root }}-trial
  items: [{key: {{ last . }}-url, path: {{ last . }}-url}]
{{- else }}
  name: {{ required (printf "set %s.existingSecret, or use values-trial.yaml" (last .)) $store.existingSecret | quote }}
  items: [{key: {{ $store.key | quote }}, path: {{ last . }}-url}]
{{- end }}
{{- end }}

{{/* The name of the Secret with each service's own URL for the database, if they have roles. */}}
{{- define "keyfold.rolesSecret" -}}
{{- ternary (printf "%s-trial-roles" (include "keyfold.name" .)) (.Values.database.rolesSecret | default "") .Values.trial.enabled -}}
{{- end }}

{{/*
The metadata of the migration's job and of its network policy. It takes a list of the root and a weight.

They run before an upgrade, so that a migration that fails stops it while the old pods still run. At an
install they come after, since the database may be part of it. Services with roles cannot get ready
before that, and a hook would wait for them, so then these are ordinary resources.
*/}}
{{- define "keyfold.migrationMetadata" -}}
{{- $root := first . -}}
{{- $metadata := include "keyfold.metadata" (list $root "migrate") | fromYaml -}}
{{- $annotations := dict "helm.sh/hook" "post-install,pre-upgrade" "helm.sh/hook-weight" (last .) "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" -}}
{{- if and $root.Release.IsInstall (include "keyfold.rolesSecret" $root) -}}
  {{- $_ := set $metadata "name" (printf "%s-first-migration" (include "keyfold.name" $root)) -}}
  {{- /* To Argo CD every sync is an install, and a job cannot be changed. */ -}}
  {{- $annotations = dict "argocd.argoproj.io/hook" "Sync" "argocd.argoproj.io/hook-delete-policy" "BeforeHookCreation" -}}
{{- end -}}
{{- toYaml (set $metadata "annotations" $annotations) -}}
{{- end }}
