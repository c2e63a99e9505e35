site_name: sparsebox
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/generated_pages.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {docstring_style: numpy, show_root_heading: true, show_source: false, members: false}
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - Solve a first problem: [tutorial.md, guide.md, gallery.md]
  - Bring a model: [moving.md, modelling.md, petsc.md]
  - Go beyond one solve: [sensitivity.md, branches.md]
  - Understand a failure: [statuses.md, troubleshooting.md, limits.md]
  - Look something up: [reference.md, docstrings.md, algorithms.md, performance.md, architecture.md, CONTRIBUTING.md]
