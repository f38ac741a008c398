site_name: torchdemix
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  /ruff.toml
  __pycache__/
not_in_nav: mg_execution_times.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, smart_dollar: true}
  - toc: {permalink: true}
plugins:
  - search
  - gallery:
      examples_dirs: docs/tutorials
      gallery_dirs: docs/generated/tutorials
      within_subsection_order: FileNameSortKey
      abort_on_example_error: true
      run_stale_examples: true
      capture_repr: []
      show_signature: false
      min_reported_time: 600
      download_all_examples: false
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 80
            members_order: [__all__, source]
            docstring_section_style: list
            filters: ["!^_", "!^on_", "!^(extra_repr|loss)$"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Getting started: index.md
  - Tutorials: generated/tutorials
  - Guide:
      - Choosing a solver: solvers.md
      - Links and noise: likelihoods.md
      - Mixtures and error bars: mixtures.md
      - Solvers as layers: layers.md
      - Training: training.md
      - Dictionary learning: learning.md
      - Imaging: pictures.md
      - Spectral unmixing: spectra.md
      - Your own files: files.md
      - In PyTorch: torch.md
      - Extending: extending.md
  - API:
      - Problems and results: api/index.md
      - Solvers: api/solvers.md
      - operators: api/operators.md
      - bases: api/bases.md
      - links: api/links.md
      - noises: api/noises.md
      - priors: api/priors.md
      - presets: api/presets.md
      - training: api/training.md
      - files: api/files.md
      - metrics: api/metrics.md
      - diagnostics: api/diagnostics.md
      - plot: api/plot.md
  - Reference:
      - What demix does: plans.md
      - File formats: formats.md
      - Benchmarks: benchmarks.md
      - Reproductions: reproductions.md
      - Contributing: contributing.md
