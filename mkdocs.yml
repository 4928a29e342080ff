site_name: jqn
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [pymdownx.superfences]
nav:
  - index.md
  - Using any solver: [lbfgs.md, stopping.md, speed.md, devices.md, derivatives.md, long-solves.md, optax.md, moving.md]
  - The other solvers:
      [lbfgsb.md, owlqn.md, olbfgs.md, dense.md, newton.md, least-squares.md, roots.md, large-systems.md,
       fixed-points.md, first-order.md, proximal.md, constrained.md, qp.md, admm.md, search.md]
  - API reference: [api/shared.md, api/quasi-newton.md, api/systems.md, api/first-order.md, api/constrained.md]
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
