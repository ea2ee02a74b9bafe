site_name: xmfactor
site_description: The predictable patterns of a gridded record
# Links then also work in a copy that is opened from disk.
use_directory_urls: false
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
watch:
  - examples
extra_css:
  - style.css
nav:
  - Getting started: index.md
  - Reading a fit: reading-a-fit.md
  - Coming from xeofs or eofs: from-eofs.md
  - Gallery:
      - El Niño and its plume: gallery/el-nino.md
      - The QBO: gallery/qbo.md
      - The NAO: gallery/nao.md
      - El Niño and rain: gallery/el-nino-and-rain.md
      - A tercile outlook: gallery/tercile-outlook.md
      - Many files on a cluster: gallery/cluster.md
  - Guide:
      - Input: input.md
      - Modes and oscillations: modes.md
      - Forecasts: forecasts.md
      - Seasonal outlooks: outlooks.md
      - Backtests: backtests.md
      - Several variables and layers: joint.md
      - Plots: plots.md
      - Scale: scale.md
      - The command: command-line.md
  - Reference:
      - The method: method.md
      - Choosing ranks: ranks.md
      - Accuracy: accuracy.md
      - The saved format: saved-format.md
      - API: api.md
      - Abbreviations and references: references.md
      - Changelog: changelog.md
      - Contributing: contributing.md
validation:
  nav:
    omitted_files: warn
  links:
    anchors: warn
hooks:
  - ci/site_hooks.py
markdown_extensions:
  - attr_list
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            # Or each line of a "Returns" becomes a row of its own.
            docstring_options:
              returns_multiple_items: false
            show_overloads: false
            separate_signature: false
            heading_level: 3
            members_order: source
            inherited_members: true
            # `analysis` is for the package's own layers.
            filters: ["!^_[^_]", "!^analysis$"]
