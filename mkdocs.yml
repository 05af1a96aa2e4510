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
  - Start:
      - Home: index.md
      - tutorial.md
      - analyses.md
      - coming-from.md
  - Guides:
      - selection.md
      - after-selection.md
      - inference.md
      - means.md
      - families.md
      - choosing-a-family.md
      - crossed.md
      - longitudinal.md
      - spatial.md
      - related-levels.md
      - meta-analysis.md
      - reporting.md
  - Reference:
      - warnings.md
      - formulas.md
      - files.md
      - large-data.md
      - saving.md
      - command-line.md
      - scikit-learn.md
      - api.md
      - docstrings.md
      - limits.md
      - versions.md
  - Background:
      - method.md
      - paper.md
      - accuracy.md
      - performance.md
      - file-format.md
      - architecture.md
