site_name: perago-runtime
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
nav:
  - index.md
  - tutorial.md
  - How to:
      - guides/writing-tasks.md
      - guides/libraries.md
      - guides/pipelines.md
      - guides/workflows.md
      - guides/running.md
      - guides/testing.md
      - guides/transactions.md
      - guides/investigating.md
      - guides/deploying.md
      - guides/production.md
      - guides/hooks.md
      - guides/moving-from-perago.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/pipelines.md
      - reference/workflows.md
      - reference/settings.md
      - reference/errors.md
      - reference/formats.md
      - reference/telemetry.md
  - Explanation:
      - explanation/comparison.md
      - explanation/promises.md
      - explanation/protocol.md
      - explanation/pipelines.md
      - explanation/processes.md
      - explanation/files.md
      - explanation/architecture.md
      - explanation/simulation.md
      - explanation/performance.md
  - glossary.md
  - contributing.md
