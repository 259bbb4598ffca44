# scripts/manual builds and serves this site.
site_name: Keyfold
site_description: Secure aggregation for federated learning
site_dir: target/manual
strict: true
# Pages link to one another as files, so the built site also opens from a folder.
use_directory_urls: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

# Only syntax that a code host shows too.
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

hooks:
  - scripts/manual_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [crates/python]
          options:
            # The source is only parsed, so the native module need not be built.
            allow_inspection: false
            extensions: [griffe_sphinx]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - guides/install.md
      - Tutorial: guides/tutorial.md
      - guides/run-a-campaign.md
      - guides/join-as-a-site.md
      - guides/check-a-site.md
      - guides/study.md
      - guides/troubleshooting.md
      - guides/strongest-privacy.md
      - guides/differential-privacy.md
      - guides/flower.md
      - guides/lightning.md
      - guides/transformers.md
      - guides/peft.md
      - guides/torchrun.md
      - guides/keras-and-jax.md
      - guides/differing-data.md
      - guides/tracking.md
      - guides/single-sign-on.md
      - guides/rust-client.md
      - guides/tch.md
      - guides/curl.md
  - Concepts:
      - concepts/round.md
      - concepts/choosing.md
      - concepts/security.md
      - concepts/differential-privacy.md
      - concepts/spoilers.md
      - concepts/protocol.md
      - concepts/protocol-2.md
      - concepts/protocol-privacy.md
      - concepts/architecture.md
      - concepts/published-scheme.md
  - Operations:
      - operations/hosting.md
      - operations/compose.md
      - operations/kubernetes.md
      - operations/monitoring.md
      - operations/runbooks.md
      - operations/releasing.md
  - Reference:
      - reference/glossary.md
      - reference/cli.md
      - reference/campaigns.md
      - reference/evaluation.md
      - reference/privacy.md
      - reference/statistics.md
      - reference/tables.md
      - reference/access.md
      - reference/single-sign-on.md
      - reference/python.md
      - reference/python-api.md
      - reference/models.md
      - reference/frameworks.md
      - reference/flower.md
      - reference/sdk.md
      - reference/training.md
      - reference/dashboard.md
      - reference/api.md
      - reference/settings.md
      - reference/formats.md
      - reference/formats-2.md
      - reference/research.md
  - Evidence:
      - evidence/performance.md
      - evidence/experiments.md
      - evidence/privacy.md
      - evidence/testing.md
      - evidence/deployments.md
