site_name: numpyro_crm
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - priors.md
  - mixtures.md
  - choosing.md
  - truncation.md
  - arviz.md
  - large-data.md
  - extending.md
  - mathematics.md
  - limits.md
  - benchmarks.md
  - migrating.md
  - api.md
  - contributing.md
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
extra_css: [style.css]
hooks: [.ci/render_formulas.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            members: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
