# The manual as a site: mkdocs serve -f .ci/mkdocs.yml
# This file is not in docs/, because mkdocs refuses one that lies among its pages.
site_name: ilcjax
docs_dir: ../docs
site_dir: ../build/site
use_directory_urls: false  # so that the built pages also open from a disk

nav:
  - Home: index.md
  - Tutorials:
      - experiment.md
      - guide.md
      - measured.md
      - python.md
  - How to:
      - measuring.md
      - fitting.md
      - designs.md
      - tuning.md
      - verifying.md
      - machine.md
      - extending.md
      - scaling.md
      - upgrading.md
  - Reference:
      - studies.md
      - commands.md
      - columns.md
      - files.md
      - reports.md
      - results.md
      - papers.md
      - Python API:
          - api.md
          - reference/problems.md
          - reference/laws.md
          - reference/calls.md
          - reference/functions.md
          - reference/operators.md
  - Concepts:
      - concepts.md
      - safety.md
      - uncertainty.md
  - For developers:
      - architecture.md
      - benchmarks.md
      - contributing.md

hooks: [reference_hook.py]  # adds the docstrings to the pages in reference/

theme:
  name: material
  font: false  # no web fonts
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
