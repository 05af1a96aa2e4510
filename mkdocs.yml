site_name: mixedsel
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            extensions: [docs/own_defaults.py]
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - formulas.md
      - selection.md
      - inference.md
      - after-selection.md
      - means.md
      - families.md
      - choosing-a-family.md
      - meta-analysis.md
      - crossed.md
      - longitudinal.md
      - spatial.md
      - related-levels.md
      - coming-from.md
      - files.md
      - large-data.md
      - saving.md
      - command-line.md
      - scikit-learn.md
  - Background:
      - method.md
      - paper.md
      - accuracy.md
      - performance.md
      - limits.md
      - file-format.md
      - architecture.md
  - api.md
