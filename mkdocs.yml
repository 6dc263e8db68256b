site_name: memjax
site_description: A fast, differentiable Bayesian filter for stochastic hybrid systems, in JAX.
strict: true
# The built site also works from a folder, with no server.
use_directory_urls: false
exclude_docs: /_site/
not_in_nav: /repository/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/_site/hooks.py]
watch: [memjax, README.md, CONTRIBUTING.md]

nav:
  - Home: index.md
  - Using it:
      - tutorial.md
      - guide.md
      - systems.md
      - fitting.md
      - command-line.md
      - files.md
      - densities.md
  - Gallery:
      - gallery/index.md
      - gallery/runner.md
      - gallery/billiard.md
      - gallery/target.md
      - gallery/neuron.md
      - gallery/dosing.md
      - gallery/friction.md
      - gallery/population.md
      - gallery/neural.md
      - gallery/nuts.md
  - How it works:
      - method.md
      - grid.md
      - paper.md
      - benchmarks.md
      - comparison.md
  - Look-up:
      - api.md
      - glossary.md
      - references.md
      - changelog.md
  - Development:
      - repository/CONTRIBUTING.md
      - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.follow]
  palette:
    primary: blue grey
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic, tag: div}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/signatures.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            separate_signature: true
            line_length: 80
            members_order: source
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
