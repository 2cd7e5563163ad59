site_name: bclightning
use_directory_urls: false # so that the built pages open from a folder, without a server
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 70
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]

nav:
  - Start: index.md
  - Guides: [guides/loss.md, guides/study.md, guides/table.md]
  - Topics: [method.md, plugin.md, sweeps.md, deployment.md, causal.md, multitask.md]
  - Evidence: [results.md, scaling.md, paper.md]
  - Reference:
      - reference/api.md
      - reference/losses.md
      - reference/module.md
      - reference/configuration.md
      - Every config key: reference/keys.md
      - reference/backbones.md
      - reference/images.md
      - reference/tables.md
      - reference/metrics.md
      - reference/outputs.md
      - reference/compare.md
      - reference/estimator.md
      - reference/auto.md
      - reference/generators.md
  - architecture.md
