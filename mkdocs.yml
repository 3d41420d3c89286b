site_name: khmm_torch
site_description: Recover a Markov chain's transition matrix through a sensor with known error rates

nav:
  - index.md
  - Start from what you have:
      - matrix.md
      - labelled.md
      - visits.md
      - panels.md
      - network.md
      - controls.md
      - design.md
      - stream.md
  - Guides:
      - results.md
      - gradients.md
      - recipes.md
      - command.md
      - structure.md
      - custom-models.md
      - study.md
      - own-study.md
      - gpu.md
  - Look-up:
      - files.md
      - frames.md
      - interface.md
      - reference.md
      - formats.md
  - Background:
      - method.md
      - robust-method.md
      - structured-method.md
      - reproduction.md
      - performance.md
      - alternatives.md
  - contributing.md

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # so that the site loads nothing from elsewhere
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            filters: ["!^_"]
            docstring_section_style: list
