site_name: dxtreme
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Start:
      - index.md
      - guide.md
      - files.md
      - record.md
      - doubts.md
      - figures.md
      - study.md
      - coming-from.md
  - Models:
      - models.md
      - max-stability.md
      - thresholds.md
      - concurrence.md
      - conditional.md
      - heatwaves.md
  - Large runs:
      - results.md
      - scale.md
      - deployment.md
  - Evidence:
      - validation.md
      - performance.md
  - Code:
      - api.md
      - architecture.md
      - contributing.md
