site_name: torch_vsa
strict: true
use_directory_urls: false # So that site/index.html opens without a server.
hooks: [tools/pages.py]
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn, absolute_links: warn }

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [wide.css]

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: [Overview: index.md, tutorial.md, examples.md, migrating.md]
  - Layers: [layers.md, training.md, lightning.md, products.md, sequences.md, graph-networks.md, models.md]
  - Data in and out:
      - vocabulary.md
      - embedding-files.md
      - encoders.md
      - tables.md
      - trees.md
      - graphs.md
      - decoding.md
      - factoring.md
  - Background: [paper.md, performance.md, api.md, contributing.md]
