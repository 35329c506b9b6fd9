site_name: torch_ddspls
site_description: Data-driven sparse partial least squares as a PyTorch module

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [site.css]

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - choosing.md
      - migrating.md
  - Guides:
      - classification.md
      - deep-learning.md
      - validation.md
      - reports.md
      - missing.md
      - tall.md
      - saving.md
      - performance.md
      - troubleshooting.md
  - How it works:
      - method.md
      - predict.md
  - Other models:
      - pls.md
      - ccr.md
      - ica.md
      - scglr.md
  - Reference:
      - Overview: api.md
      - API reference: []  # scripts/site_pages.py adds a page for each public name
      - pruning.md
  - Project:
      - CONTRIBUTING.md
      - architecture.md
      - CHANGELOG.md
      - Licence: LICENSE.md

hooks: [scripts/site_pages.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, torch_ddspls]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # one entry may describe several, as in "X, Y: …"
            extensions: [scripts/site_docstrings.py]
            filters: ["!^_", "!^(extra_repr|named_modules)$", "!^set_"]
            heading_level: 1
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
