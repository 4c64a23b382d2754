site_name: dxtreme
theme:
  name: material
  font: false
  palette: { primary: teal, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
extra_css: [site.css]
exclude_docs: "tools/"
hooks: [docs/tools/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            extensions: [docs/tools/defaults.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Start:
      - index.md
      - which-model.md
      - coming-from.md
  - Tutorials:
      - tutorials/map.md
      - tutorials/gauges.md
      - tutorials/attribution.md
      - tutorials/warming.md
      - tutorials/losses.md
      - tutorials/heat-waves.md
      - tutorials/data.md
  - How-to guides:
      - how-to/era5.md
      - how-to/stations.md
      - how-to/ensemble.md
      - how-to/durations.md
      - how-to/floods.md
      - how-to/export.md
      - how-to/loss-models.md
      - how-to/resume.md
      - how-to/slurm.md
      - how-to/cloud.md
      - doubts.md
  - Explanations:
      - margins.md
      - distributions.md
      - thresholds.md
      - smoothing.md
      - ungauged.md
      - attribution.md
      - climate-models.md
      - models.md
      - max-stability.md
      - events.md
      - storms.md
      - concurrence.md
      - conditional.md
      - heatwaves.md
      - uncertainty.md
      - record.md
      - quantities.md
  - Reference:
      - glossary.md
      - api.md
      - study.md
      - formulas.md
      - files.md
      - figures.md
      - results.md
      - scale.md
      - deployment.md
  - Evidence:
      - validation.md
      - performance.md
  - Code:
      - architecture.md
      - contributing.md
