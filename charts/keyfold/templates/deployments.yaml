{{- range $component, $it := include "keyfold.services" . | fromYaml }}
{{- $own := list $ $component }}
{{- $name := printf "%s-%s" (include "keyfold.name" $) $component }}
{{- $isRegistry := eq $component "key-registry" }}
{{- $sharesFolder := and $.Values.trial.enabled (not $isRegistry) }}
{{- $gpu := $it.gpu | default dict }}
{{- $scorers := dig "scorers" "existingClaim" "" $it }}

{{- /* The stall timeout is above the minute for which proxies keep an idle connection. */}}
{{- $env := dict
  "KEYFOLD_LISTEN" (printf "%s:8750" $.Values.listenAddress)
  "KEYFOLD_METRICS_LISTEN" (printf "%s:9750" $.Values.listenAddress)
  "KEYFOLD_LOG_FORMAT" "json"
  "KEYFOLD_STALL_TIMEOUT" "75s"
  "KEYFOLD_DATABASE_URL_FILE" "/secrets/database-url"
  "KEYFOLD_MASTER_KEY_FILE" "/secrets/master-key"
}}
{{- if $isRegistry }}
  {{- $_ := set $env "KEYFOLD_OPERATOR_CREDENTIAL_FILE" "/secrets/operator-credential" }}
{{- else }}
  {{- $_ := set $env "KEYFOLD_REDIS_URL_FILE" "/secrets/redis-url" }}
  {{- $blobs := ternary "file:///blobs" $.Values.blobs.url $sharesFolder }}
  {{- $_ := set $env "KEYFOLD_BLOB_URL" (required "set blobs.url, or use values-trial.yaml" $blobs) }}
{{- end }}
{{- if $scorers }}
  {{- $_ := set $env "KEYFOLD_SCORERS" "/scorers" }}
  {{- $_ := set $env "KEYFOLD_DEVICE" (ternary "cuda" "cpu" (not (empty $gpu.count))) }}
{{- end }}
{{- if $gpu.count }}
  {{- $_ := mergeOverwrite $it (dict "resources" (dict "limits" (dict $gpu.resourceName $gpu.count))) }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "keyfold.metadata" $own | nindent 2 }}
spec:
  {{- if not $it.autoscaling.enabled }}
  replicas: {{ $it.replicas }}
  {{- end }}
  strategy:
    {{- if $gpu.count }}
    # There may be no spare GPU for one more.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels: {{- include "keyfold.selector" $own | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyfold.selector" $own | nindent 8 }}
        {{- if $sharesFolder }}
        keyfold/blobs: {{ include "keyfold.name" $ }}
        {{- end }}
        {{- with $it.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations: {{ toJson $it.podAnnotations }}
    spec:
      {{- include "keyfold.pod" (list $ 10001) | nindent 6 }}
      {{- include "keyfold.placement" $it | nindent 6 }}
      serviceAccountName: {{ $name }}
      terminationGracePeriodSeconds: {{ $it.terminationGracePeriodSeconds }}
      {{- with $gpu.runtimeClassName }}
      runtimeClassName: {{ quote . }}
      {{- end }}
      {{- with $it.spreadOver }}
      topologySpreadConstraints:
        {{- range . }}
        - topologyKey: {{ quote . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "keyfold.selector" $own | nindent 14 }}
        {{- end }}
      {{- end }}
      {{- if $sharesFolder }}
      # An ordinary volume can be shared only on one node.
      affinity:
        podAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {keyfold/blobs: {{ include "keyfold.name" $ }}}
      {{- end }}
      containers:
        - name: {{ $component }}
          {{- include "keyfold.image" (list $ $it) | nindent 10 }}
          {{- include "keyfold.restricted" . | nindent 10 }}
          args: [{{ $component }}, --json]
          env:
            {{- range $variable, $value := mergeOverwrite $env $it.env }}
            - {name: {{ quote $variable }}, value: {{ kindIs "float64" $value | ternary (int64 $value) $value | quote }}}
            {{- end }}
          {{- if and $.Values.blobs.existingSecret (not $isRegistry) }}
          envFrom: [{secretRef: {name: {{ quote $.Values.blobs.existingSecret }}}}]
          {{- end }}
          ports:
            - {name: http, containerPort: 8750}
            - {name: metrics, containerPort: 9750}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Until the proxy has heard that this pod is going.
            preStop: {exec: {command: [sleep, "5"]}}
          resources: {{ toJson $it.resources }}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if $sharesFolder }}
            - {name: blobs, mountPath: /blobs}
            {{- end }}
            {{- if $scorers }}
            - {name: scorers, mountPath: /scorers, readOnly: true}
            {{- end }}
            {{- range $it.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: secrets
          projected:
            defaultMode: 0440
            sources:
              - secret:
                  name: {{ $it.existingSecret | default $name | quote }}
                  items:
                    - {key: master-key, path: master-key}
                    {{- if $isRegistry }}
                    - {key: operator-credential, path: operator-credential}
                    {{- end }}
              {{- with include "keyfold.rolesSecret" $ }}
              - secret: {name: {{ quote . }}, items: [{key: {{ $component }}, path: database-url}]}
              {{- else }}
              - {{- include "keyfold.storeUrl" (list $ "database") | nindent 16 }}
              {{- end }}
              {{- if not $isRegistry }}
              - {{- include "keyfold.storeUrl" (list $ "redis") | nindent 16 }}
              {{- end }}
        - {name: tmp, emptyDir: {}}
        {{- if $sharesFolder }}
        - {name: blobs, persistentVolumeClaim: {claimName: {{ include "keyfold.name" $ }}-blobs}}
        {{- end }}
        {{- if $scorers }}
        - {name: scorers, persistentVolumeClaim: {claimName: {{ quote $scorers }}, readOnly: true}}
        {{- end }}
        {{- range $it.volumes }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
