# ./run mkdocs build, or serve
site_name: fe2
site_dir: build/site
strict: true
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false }
hooks: [docs/_site/reference.py]
exclude_docs: _site/
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
nav:
  - index.md
  - installing.md
  - tutorial.md
  - gallery.md
  - How to:
      - Choose or write a law: laws.md
      - Use your UMAT: users_umat.md
      - Solve a scan or a lattice: images.md
      - Go to large strain: large_strain.md
      - Vary a material: parameters.md
      - Calibrate it: calibration.md
      - Solve to an accuracy: accuracy.md
      - Know the whole error: error_budget.md
      - Use and train networks: surrogates.md
      - Work in your own solver: own_solver.md
      - Combine features: combinations.md
  - Theory and evidence:
      - method.md
      - verification.md
      - performance.md
      - architecture.md
  - Reference:
      - commands.md
      - options.md
      - formats.md
      - keys.md
      - meshes.md
      - outputs.md
      - api.md
      - python.md
