site_name: jaxrel
use_directory_urls: false  # so that the pages also open from a folder
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

hooks: [tools/site_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Tutorials:
      - tutorial-casting.md
      - tutorial-design-loop.md
      - openturns.md
  - Using jaxrel:
      - study-file.md
      - methods.md
      - systems.md
      - design.md
      - gpus-and-clusters.md
  - Models:
      - crack-growth.md
      - random2.md
      - parts.md
      - stress-life.md
      - weakest-link.md
      - defects.md
      - steel-castings.md
      - blowhole.md
      - external.md
  - Your data:
      - fe-files.md
      - mesh.md
      - tables.md
      - load-files.md
      - fits.md
  - Reference:
      - glossary.md
      - api.md
      - reference/problems.md
      - reference/distributions.md
      - reference/methods.md
      - reference/models.md
      - reference/fits.md
  - About:
      - verification.md
      - benchmarks.md
      - contributing.md
