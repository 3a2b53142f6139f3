site_name: singular-kalman
site_description: Kalman filtering, smoothing and likelihoods with exact observations
site_dir: build/manual
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [manual.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            # Shapes stand where the style expects types, and not every argument needs a line.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - index.md
      - migrating.md
      - examples.md
  - Build a model:
      - parts.md
      - models.md
      - nonlinear.md
      - counts.md
  - Estimate and fit:
      - estimating.md
      - fitting.md
      - choosing.md
      - em.md
      - derivatives.md
      - backends.md
  - Show and save results:
      - tables.md
      - plots.md
      - saving.md
  - How to:
      - how-to/choose.md
      - how-to/shops.md
      - how-to/reconcile.md
      - how-to/regressors.md
      - how-to/outliers.md
      - how-to/many-series.md
      - how-to/totals.md
      - how-to/irregular-times.md
      - how-to/streams.md
      - how-to/unit-roots.md
      - how-to/correlated-noise.md
      - how-to/numpyro.md
  - Reference:
      - accuracy.md
      - speed.md
      - limits.md
      - glossary.md
      - api.md
  - Maintainers:
      - layout.md
      - method.md
      - file-format.md
      - checks.md
      - adding-a-backend.md
      - testing-on-a-gpu.md
