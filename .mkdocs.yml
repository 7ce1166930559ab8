site_name: kfpde
site_description: Nonlinear PDEs and inverse problems with Gaussian processes
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            docstring_section_style: list
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - How to:
      - State a problem: problems.md
      - Write divergences, vectors and waves: calculus.md
      - Join materials and add sources: materials.md
      - Build a domain: geometry.md
      - Solve in time: time.md
      - Time steps: steps.md
      - Read tables: tables.md
      - Infer from data: uncertainty.md
      - Find a coefficient: inverse.md
      - Reach an accuracy: accuracy.md
      - Use the results: results.md
      - Run many solves at once: sweeps.md
      - Solve on a cluster: clusters.md
      - Use the factor alone: factor.md
  - Look up:
      - Reference: reference.md
      - Errors and warnings: errors.md
  - Background:
      - Finite elements: finite-elements.md
      - Method: method.md
      - Performance: performance.md
      - The paper: paper.md
      - Architecture: architecture.md
      - Contributing: contributing.md
