site_name: jqn
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
extra_css: [style.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true, pygments_lang_class: true}
nav:
  - index.md
  - The basics: [choosing.md, solvers.md, data.md, failures.md, moving.md]
  - The solvers:
      [quasi-newton.md, newton.md, least-squares.md, errors.md, roots.md, fixed-points.md, large-systems.md,
       constrained.md, qp.md, proximal.md, first-order.md, search.md]
  - With any solver: [batches.md, derivatives.md, external.md, long-solves.md, devices.md, optax.md]
  - API reference:
      [api/shared.md, api/quasi-newton.md, api/systems.md, api/first-order.md, api/constrained.md, api/optimize.md]
  - The project: [benchmarks.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            members_order: source
            separate_signature: true
