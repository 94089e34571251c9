site_name: jaxabc
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py"
watch: [README.md, jaxabc]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(of|structured|tree_flatten|tree_unflatten|count|index)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Overview: index.md
  - Tutorial: analysis.md
  - Your model and data:
      - priors.md
      - data.md
      - fast-simulators.md
      - outside-simulators.md
      - tables.md
  - Fitting:
      - infer.md
      - rows.md
      - amortise.md
      - samplers.md
      - synthetic-likelihood.md
      - model-choice.md
  - After the fit:
      - errors.md
      - hidden-states.md
      - reporting.md
  - Running it:
      - long-runs.md
      - compilation.md
      - scaling.md
      - coming-from.md
  - Notebooks:
      - notebooks/1-quick-start.ipynb
      - notebooks/2-choosing-a-sampler.ipynb
      - notebooks/3-differentiable-pipeline.ipynb
      - notebooks/4-scaling-up.ipynb
      - notebooks/5-numpy-simulator-on-a-cluster.ipynb
      - notebooks/6-choosing-a-design.ipynb
      - notebooks/7-a-study-of-decisions.ipynb
  - Reference:
      - reference/glossary.md
      - reference/warnings.md
      - reference/methods.md
      - reference/samplers.md
      - reference/data.md
      - reference/workers.md
      - reference/files.md
  - API:
      - api/models.md
      - api/inference.md
      - api/results.md
      - api/analysis.md
      - api/pure.md
      - api/samplers.md
      - api/distances.md
      - api/simulators.md
      - api/plots.md
      - api/tasks.md
      - api/command.md
  - Project:
      - benchmarks.md
      - peers.md
      - paper.md
      - architecture.md
