{{- $it := .Values.defaults }}
{{- $roles := include "keyfold.rolesSecret" . }}
{{- $services := ternary (list "key-registry" "round-coordinator" "aggregator") list (not (empty $roles)) }}
apiVersion: batch/v1
kind: Job
metadata: {{- include "keyfold.migrationMetadata" (list . "0") | nindent 2 }}
spec:
  backoffLimit: 2
  template:
    metadata:
      labels: {{- include "keyfold.selector" (list . "migrate") | nindent 8 }}
    spec:
      {{- include "keyfold.pod" (list . 10001) | nindent 6 }}
      {{- include "keyfold.placement" $it | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: migrate
          {{- include "keyfold.image" (list . $it) | nindent 10 }}
          {{- include "keyfold.restricted" . | nindent 10 }}
          {{- include "keyfold.smallResources" . | nindent 10 }}
          args: [migrate, --wait, 4min]
          env:
            - {name: KEYFOLD_DATABASE_URL_FILE, value: /secrets/database-url}
            {{- range $services }}
            - {name: KEYFOLD_{{ replace "-" "_" . | upper }}_DATABASE_URL_FILE, value: /secrets/{{ . }}}
            {{- end }}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
            {{- range $it.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: secrets
          projected:
            defaultMode: 0440
            sources:
              - {{- include "keyfold.storeUrl" (list . "database") | nindent 16 }}
              {{- range $services }}
              - secret: {name: {{ quote $roles }}, items: [{key: {{ . }}, path: {{ . }}}]}
              {{- end }}
        {{- range $it.volumes }}
        - {{ toJson . }}
        {{- end }}
