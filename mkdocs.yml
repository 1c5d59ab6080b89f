# The manual as a site: `make docs`. docs/hooks.py adds the home page and the reference.
site_name: posterisk
site_description: Market and systemic risk from Bayesian models, with credible intervals
site_dir: build/site
use_directory_urls: false # so that the pages can be opened from disk
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, api, data, models, inference, risk, backtesting, reporting]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the theme's fonts would come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on the repository's pages.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"`/]+' # so that "covar" finds delta_covar
  - mkdocstrings:
      handlers:
        python:
          paths: [build/reference]
          options:
            allow_inspection: false # read the source, and import nothing
            docstring_style: numpy
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Jobs:
      - series.md
      - portfolio.md
      - book.md
      - system.md
      - own-model.md
  - For every job:
      - data.md
      - messy-data.md
      - fitting.md
      - results.md
      - backtests.md
      - saving.md
      - command-line.md
      - from-arch-and-rugarch.md
  - Methods:
      - methods-series.md
      - methods-joint.md
      - methods-sampling.md
      - methods-measures.md
      - methods-data.md
      - compiling.md
  - Evidence:
      - evidence.md
      - benchmarks.md
      - studies.md
  # docs/hooks.py adds a page here for each section of api.md.
  - API reference:
      - Overview: api.md
