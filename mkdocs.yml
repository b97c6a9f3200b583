site_name: jaxest
use_directory_urls: false
theme:
  name: material
  font: false  # no web font, so that the site needs no network
  palette:
    primary: blue grey
  features: [navigation.tabs, navigation.footer, content.code.copy]
extra_css: [style.css]
exclude_docs: figures/matplotlibrc
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: index.md
  - Tutorials:
      - How much drug reached the blood?: tutorials/first-recovery.md
      - From a spreadsheet to an answer: tutorials/fit-from-a-spreadsheet.md
      - A blood-sampling schedule: tutorials/sampling-schedule.md
      - Sensors on a structure: tutorials/vibrating-structure.md
      - Monitoring wells for a plume: tutorials/monitoring-wells.md
      - A state under bounded errors: tutorials/hard-bounds-in-real-time.md
      - A heater, online: tutorials/heater.md
      - A batch study: tutorials/batch-study.md
      - A population design: tutorials/population-design.md
      - Tune D, Q, alpha and the times: tutorials/tuning.md
  - How to:
      - Recover a state or an input: recovery.md
      - Use inputs and accelerometers: inputs.md
      - Filter with noise-free sensors: filtering.md
      - Filter in a control loop: control-loops.md
      - Keep limits and allow for outliers: limits.md
      - Forecast: forecasts.md
      - Get hard bounds: bounds.md
      - Allow for a wrong model: families.md
      - Fit a model: fitting.md
      - Use the likelihood in NumPyro: numpyro.md
      - Model a structure: structures.md
      - Work with a large sparse model: large.md
      - Design an experiment: design.md
      - Choose among candidate sensors: selection.md
      - Design for parameters: parameter-design.md
      - Run a batch study: studies.md
      - Read and save files: files.md
      - Use the command: command.md
      - Troubleshoot: troubleshooting.md
  - Explanation:
      - If you know Kalman filtering: kalman.md
      - The sets, and what sigma promises: sets.md
      - Performance: performance.md
      - Architecture: architecture.md
      - From the papers to the code: papers.md
  - Reference:
      - Problems: reference/problems.md
      - Recovery: reference/recovery.md
      - Filtering: reference/filtering.md
      - Families: reference/families.md
      - Hard bounds: reference/bounds.md
      - Fitting: reference/fitting.md
      - Structures: reference/structures.md
      - Large models: reference/large.md
      - Design: reference/design.md
      - Choosing sensors: reference/selection.md
      - Information and certificates: reference/information.md
      - Batch studies: reference/batch.md
      - Files: reference/files.md
      - Event tables: reference/events.md
      - Matrices and models: reference/matrices.md
      - Saving: reference/saving.md
      - The study file: study-file.md
      - Plots: reference/plots.md
markdown_extensions:
  - attr_list
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
hooks:
  - scripts/site_hook.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            filters: ['!^_', '!^check']
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 88
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
