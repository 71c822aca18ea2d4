site_name: jaxspsd
site_description: Approximate kernel and other PSD matrices from a few of their columns, in JAX.
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy]
extra_css: [tables.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            separate_signature: true
            filters: ["!^_"]
nav:
  - Tutorial: index.md
  - Which method?: which-method.md
  - From a table to a model: gaussian-processes.md
  - Steering a model: steering.md
  - Classes and counts: likelihoods.md
  - Raw tables: tables.md
  - Regression: regression.md
  - Approximate, then refine: refinement.md
  - The maths: maths.md
  - Applications: applications.md
  - JAX transformations: transformations.md
  - Scale: scale.md
  - Saving: format.md
  - Precision and troubleshooting: precision.md
  - Coming from scikit-learn: scikit-learn.md
  - Benchmarks: benchmarks.md
  - The paper, reproduced: paper.md
  - API reference: api.md
  - Contributing: contributing.md
  - How a call runs: entry.md
