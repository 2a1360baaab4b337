site_name: jaxmor
site_description: Differentiable model order reduction in JAX
use_directory_urls: false
theme:
  name: readthedocs
  navigation_depth: 2
extra_css: [style.css]
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            extensions: ["docs/hooks.py:ArgumentLists", "docs/hooks.py:FunctionsFirst"]
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
            show_submodules: true
nav:
  - Contents: index.md
  - Tutorial: tutorial.md
  - Guides:
      - systems.md
      - files.md
      - meshes.md
      - decks.md
      - automatic.md
      - nonlinear.md
      - parameters.md
      - shapes.md
      - structures.md
      - reducing.md
      - points.md
      - simulating.md
      - resonance.md
      - gradients.md
      - connecting.md
      - control.md
      - plots.md
      - export.md
      - other-tools.md
      - command-line.md
  - Reference:
      - api.md
      - docstrings.md
      - method.md
      - accuracy.md
      - performance.md
      - limits.md
      - readers.md
      - format.md
      - architecture.md
