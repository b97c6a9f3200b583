site_name: jaxest
theme: readthedocs
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Which estimator: index.md
  - From what you know to the sets: sets.md
  - Guaranteed recovery: recovery.md
  - Fitting a model: fitting.md
  - Vibrating structures: structures.md
  - The regularised filter: filtering.md
  - Hard bounds: bounds.md
  - Designing experiments: design.md
  - Batch studies: studies.md
  - The command: command.md
  - The study file: study-file.md
  - Tables, frames and saving: files.md
  - Troubleshooting: troubleshooting.md
  - Performance: performance.md
  - From the papers to the code: papers.md
  - Architecture: architecture.md
  - Reference: reference.md
hooks:
  - scripts/reference_hook.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            filters: ['!^_', '!^check']
            merge_init_into_class: true
            show_signature_annotations: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
