site_name: torchrem
site_description: Hierarchical relational event models in PyTorch and Pyro
strict: true
use_directory_urls: false
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/site_hooks.py]
extra_css: [site.css]
extra: {generator: false}

theme:
  name: material
  font: false  # no page asks the network for anything
  features: [navigation.footer, navigation.sections, content.code.copy, search.highlight]

markdown_extensions:
  - md_in_html
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Tutorial:
      - From a spreadsheet to a report: tutorial.md
      - "Notebook: the films": notebooks/films.md
      - "Notebook: your own statistic, on chat logs": notebooks/own.md
  - Guides:
      - From transcripts to a paper's tables: transcripts.md
      - Plan a study: planning.md
      - Choose a likelihood: likelihoods.md
      - Scale your counts: counts.md
      - Tell the past from the people: football.md
      - Read a result: reading.md
      - Compare models: comparing.md
      - Write it up: publishing.md
      - Describe how events were recorded: recording.md
      - Give actors and pairs effects: actors.md
      - Let effects bend or change: curves.md
      - Let events carry content: marks.md
      - Add new sequences: updating.md
      - Predict in a large network: prediction.md
      - Learn a statistic: learned.md
      - Work in PyTorch and Pyro: loops.md
      - Write a statistic: extending.md
      - Write a prior: priors.md
      - Use GPUs and several machines: scaling.md
      - Come from R: from-r.md
  - Reference:
      - Glossary: glossary.md
      - Data: data.md
      - Terms: terms.md
      - Priors and methods: methods.md
      - Scores, checks and figures: checking.md
      - Commands: configuration.md
      - Saving: saving.md
      - Upgrading: upgrading.md
      - Python API:
          - api/index.md
          - api/data.md
          - api/model.md
          - api/statistics.md
          - api/plots.md
          - api/studies.md
  - Explanation:
      - The model: model.md
      - The paper's analyses: paper.md
      - Performance: performance.md
      - Architecture: architecture.md
