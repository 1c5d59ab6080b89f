# The manual as a site: `make docs`. docs/hooks.py adds the home page and the reference.
site_name: posterisk
site_description: Market and systemic risk from Bayesian models, with credible intervals
site_dir: build/site
use_directory_urls: false # so that the pages can be opened from disk
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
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
  - choosing-a-model.md
  - Data:
      - input-files.md
      - input-checks.md
      - describing.md
      - halts.md
  - Fitting:
      - fitting.md
      - pymc.md
      - checks.md
      - ensembles.md
  - One series:
      - volatility.md
      - realized.md
      - markov-switching.md
      - stochastic-volatility.md
  - Several series:
      - dependence.md
      - regimes.md
      - copulas.md
      - quantile-regression.md
  - Risk:
      - risk-measures.md
      - systemic-risk.md
      - pairwise.md
      - factor-models.md
      - books.md
      - stress.md
      - backtests.md
      - systemic-backtests.md
  - Output:
      - plots.md
      - command-line.md
      - morning-run.md
  - Evidence:
      - evidence.md
      - benchmarks.md
      - studies.md
  - Look-up:
      - from-arch-and-rugarch.md
      - extending.md
      - laws.md
      - compiling.md
  # docs/hooks.py adds a page here for each section of api.md.
  - API reference:
      - Overview: api.md
