# `make docs` builds the manual into site/. docs/tools/hooks.py adds the front page, the navigation, the
# reference and a page for each repository file that the manual links to.
site_name: qdiffuse
site_description: Sample diffusion models and solve linear SDEs through dilated quantum circuits.
strict: true
use_directory_urls: false # So that site/index.html opens from the disk, without a server.
exclude_docs: /tools/
watch: [README.md, qdiffuse]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [docs/tools/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # Read the source, and never import it.
            extensions: [docs/tools/docstrings.py]
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
