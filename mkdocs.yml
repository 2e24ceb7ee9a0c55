site_name: graphlqr
site_description: Distributed controllers for network systems
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }
hooks: [docs/hooks.py]
exclude_docs: hooks.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            show_source: false
            show_bases: false
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/first-controller.md
      - tutorials/notebook.md
      - tutorials/own-controller.md
      - tutorials/device.md
      - tutorials/from-a-log.md
      - tutorials/gallery.md
  - How-to guides:
      - how-to/install.md
      - how-to/your-system.md
      - how-to/logs.md
      - how-to/choose.md
      - how-to/responses.md
      - how-to/limits.md
      - how-to/sensors.md
      - how-to/nonlinear.md
      - how-to/links.md
      - how-to/robustness.md
      - how-to/variants.md
      - how-to/disturbances.md
      - how-to/export.md
      - how-to/devices.md
      - how-to/sweeps.md
      - how-to/extend.md
      - how-to/grids.md
      - how-to/andes.md
      - how-to/scale.md
      - how-to/upgrade.md
  - Reference:
      - reference/words.md
      - reference/config.md
      - reference/controllers.md
      - reference/files.md
      - reference/results.md
      - reference/leaderboard.md
      - reference/performance.md
      - reference/api.md
  - Explanation:
      - explanation/units.md
      - explanation/certificates.md
      - explanation/method.md
      - explanation/theory.md
      - explanation/experiments.md
      - explanation/architecture.md
