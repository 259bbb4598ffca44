{{- /*
A hook's job makes each Secret that is missing. A Secret is thus no part of any revision, and no
upgrade, rollback, uninstall or sync touches the keys without which the database is of no use. The
job replaces each <<NAME>> with a random value, so the chart renders the same every time.
*/}}
{{- $name := include "keyfold.name" . }}
{{- $wanted := dict }}
{{- $owners := dict }}
{{- range $component, $it := include "keyfold.services" . | fromYaml }}
  {{- $secret := $it.existingSecret | default (printf "%s-%s" $name $component) }}
  {{- if hasKey $owners $secret }}
    {{- fail (printf "%s and %s name the same Secret, and each needs a master key of its own" (get $owners $secret) $component) }}
  {{- end }}
  {{- $_ := set $owners $secret $component }}

  {{- $data := dict "master-key" "<<key>>" }}
  {{- if eq $component "key-registry" }}
    {{- $_ := set $data "operator-credential" "<<credential>>" }}
  {{- end }}
  {{- if not $it.existingSecret }}
    {{- $_ := set $wanted $component $data }}
  {{- end }}
{{- end }}

{{- if .Values.trial.enabled }}
  {{- $_ := set $wanted "trial" (dict
    "postgres-password" "<<postgres>>"
    "database-url" (printf "postgres://keyfold:<<postgres>>@%s-postgres/keyfold" $name)
    "redis-url" (printf "redis://:<<redis>>@%s-redis" $name)
    "redis.conf" "requirepass <<redis>>\nsave \"\"\n"
  ) }}
  {{- $roles := dict }}
  {{- range values $owners }}
    {{- $_ := set $roles . (printf "postgres://%s:<<%s>>@%s-postgres/keyfold" (replace "-" "_" .) . $name) }}
  {{- end }}
  {{- $_ := set $wanted "trial-roles" $roles }}
{{- end }}

{{- /* A tool that only renders templates finds none, so there the job runs at each sync. */}}
{{- $missing := list }}
{{- range $component, $data := $wanted }}
  {{- $metadata := include "keyfold.metadata" (list $ $component) | fromYaml }}
  {{- if not (lookup "v1" "Secret" $.Release.Namespace $metadata.name) }}
    {{- $missing = append $missing (toRawJson (dict "apiVersion" "v1" "kind" "Secret" "metadata" $metadata "stringData" $data)) }}
  {{- end }}
{{- end }}

{{- /* Takes a list of the root and a weight. These all run before the migration. */}}
{{- define "keyfold.secretsHook" -}}
{{ include "keyfold.metadata" (list (first .) "secrets") }}
annotations:
  helm.sh/hook: pre-install,pre-upgrade
  helm.sh/hook-weight: {{ last . | quote }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}

{{- if $missing }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "keyfold.secretsHook" (list . -4) | nindent 2 }}
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "keyfold.secretsHook" (list . -4) | nindent 2 }}
# It can read and change none.
rules: [{apiGroups: [""], resources: [secrets], verbs: [create]}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "keyfold.secretsHook" (list . -3) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-secrets}
subjects: [{kind: ServiceAccount, name: {{ $name }}-secrets, namespace: {{ quote .Release.Namespace }}}]
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "keyfold.secretsHook" (list . -3) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "keyfold.selector" (list . "secrets") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress: []
  # The usual ports of the API server, whose address the chart cannot know.
  egress: [{ports: [{port: 443}, {port: 6443}, {port: 8443}, {port: 16443}]}]
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata: {{- include "keyfold.secretsHook" (list . -2) | nindent 2 }}
spec:
  backoffLimit: 2
  template:
    metadata:
      labels: {{- include "keyfold.selector" (list . "secrets") | nindent 8 }}
    spec:
      {{- include "keyfold.pod" (list . 10001) | nindent 6 }}
      {{- include "keyfold.placement" .Values.defaults | nindent 6 }}
      serviceAccountName: {{ $name }}-secrets
      restartPolicy: Never
      containers:
        - name: secrets
          {{- include "keyfold.image" (list . .Values.defaults) | nindent 10 }}
          {{- include "keyfold.restricted" . | nindent 10 }}
          {{- include "keyfold.smallResources" . | nindent 10 }}
          args: {{ concat (list "create-secrets" "--account" "/account") $missing | toRawJson }}
          volumeMounts: [{name: account, mountPath: /account, readOnly: true}]
      volumes:
        - name: account
          projected:
            defaultMode: 0440
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 600}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
{{- end }}
