site_name: vi-heston
strict: true
hooks: [scripts/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: __pycache__/
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { show_root_heading: true, show_root_full_path: false, show_source: false, show_bases: false }
nav:
  - Start: [index.md, install.md, tutorial.md, gallery.md]
  - Use:
      [problem-file.md, tables.md, engines.md, greeks.md, boundary-and-checks.md, models.md, short-rate.md, calibration.md,
       bracket.md, batch-and-sweep.md, saved-runs.md, parallel.md, meshes.md, obstacle.md]
  - Method: [formulation.md, thesis.md, tree.md, monte-carlo.md, open-questions.md]
  - Evidence: [validation.md, performance.md, thesis-tables.md]
  - Code: [python-api.md, reference.md, architecture.md]
