site_name: jfilt
site_description: Optimization as filtering, in JAX.
strict: true
theme: readthedocs
exclude_docs: "*.py"
validation:
  anchors: warn

nav:
  - index.md
  - choosing.md
  - running.md
  - coming-from.md
  - Methods:
      - online-fit.md
      - fitting.md
      - optimizers.md
      - particle-optimizers.md
      - filters.md
      - time-series.md
      - inference.md
      - large-models.md
      - streaming.md
  - In practice:
      - jax-and-optax.md
      - scaling.md
      - status.md
      - plots.md
  - Evidence:
      - benchmarks.md
      - results.md
  - reference.md
  - architecture.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
