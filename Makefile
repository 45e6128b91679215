PYTHON ?= python3
VENV ?= .venv
RESULTS ?= results
BIN := $(VENV)/bin
EBTWAS ?= $(BIN)/ebtwas
# Setting EBTWAS uses an installed command, and skips the virtual environment.
INSTALLED := $(if $(filter file,$(origin EBTWAS)),$(VENV)/.installed)
SIZE := $(if $(QUICK),--quick)
WORKERS := $(if $(JOBS),--jobs $(JOBS))

.PHONY: lowest install demo test lint verify accuracy peers bench simulations yeast gtex locus-plot
.DELETE_ON_ERROR:

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ebtwas needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: | $(INSTALLED)
	$(EBTWAS) demo --out $(RESULTS)/demo $(WORKERS)

# A file stays with one worker, so that its fixtures are made, and its kernels compiled, once.
test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(if $(SLOW),,-m 'not slow')

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The demo and the tests of BGEN, on the lowest versions that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > $(VENV)-lowest/floors.txt
	$(VENV)-lowest/bin/pip install --quiet --constraint $(VENV)-lowest/floors.txt --editable . pytest hypothesis
	$(VENV)-lowest/bin/python -c 'import bgen, cyvcf2, liftover, pgenlib, rdata, sklearn'
	$(VENV)-lowest/bin/pytest --quiet tests/formats/genotypes/test_bgen.py
	$(VENV)-lowest/bin/ebtwas demo --out $(RESULTS)/demo-lowest $(WORKERS)

verify: | $(INSTALLED)
	$(EBTWAS) study verify --out $(RESULTS)/verify$(if $(QUICK),-quick) $(SIZE) $(WORKERS)

COHORT ?= $(RESULTS)/accuracy/cohort

$(RESULTS)/accuracy/cohort/genotypes.vcf.gz: | $(INSTALLED)
	$(EBTWAS) simulate --out $(@D) --donors 600 --tissues 16 --genes 100 --gwas-donors 500

accuracy: $(COHORT)/genotypes.vcf.gz | $(INSTALLED)
	$(EBTWAS) study accuracy $(COHORT) --out $(RESULTS)/accuracy $(WORKERS)

peers: | $(INSTALLED)
	$(EBTWAS) study peers --out $(RESULTS)/peers$(if $(QUICK),-quick --every 300 --folds 2) $(WORKERS)
	$(EBTWAS) study borrowing --out $(RESULTS)/peers$(if $(QUICK),-quick --every 30 --folds 2) $(WORKERS)

bench: install
	$(BIN)/python scripts/bench.py --out $(RESULTS)/bench $(BENCH)

SIMULATIONS := $(RESULTS)/simulations$(if $(QUICK),-quick)

simulations: $(SIMULATIONS)/grid_mse.tsv $(SIMULATIONS)/high_dimensional_mse.tsv $(SIMULATIONS)/prial.tsv

$(SIMULATIONS)/grid_mse.tsv: | $(INSTALLED)
	$(EBTWAS) study simulations --out $(@D) $(SIZE) $(WORKERS)

$(SIMULATIONS)/high_dimensional_mse.tsv: | $(INSTALLED)
	$(EBTWAS) study simulations --high-dimensional --out $(@D) $(SIZE) $(WORKERS)

$(SIMULATIONS)/prial.tsv: | $(INSTALLED)
	$(EBTWAS) study covariance --out $(@D) $(SIZE) $(WORKERS)

YEAST ?= $(wildcard ../shared/data/yeast_cell_cycle)

yeast: | $(INSTALLED)
	$(if $(YEAST),,$(error Give YEAST=path/to/yeast.RData, or a folder with x.tsv and y.tsv; see docs/paper.md))
	$(EBTWAS) study yeast $(YEAST) --out $(RESULTS)/yeast$(if $(QUICK),-quick) $(SIZE) $(WORKERS)

LOCUS_PLOT ?= docs/locus.svg
REFERENCE_DATA ?= ../shared/data

# The README's figure: lupus at UBE2L3.
locus-plot: | $(INSTALLED)
	$(EBTWAS) associate $(REFERENCE_DATA)/lupus/YFS.BLOOD.RNAARR.pos --gwas $(REFERENCE_DATA)/lupus/lupus.UBE2L3.tsv \
	    --reference $(REFERENCE_DATA)/height_gwas/panel.bed --gtf $(REFERENCE_DATA)/genes/GRCh37.chr16.chr22.gtf.gz \
	    --out $(RESULTS)/locus-plot $(WORKERS)
	cp $(RESULTS)/locus-plot/loci/1.svg $(LOCUS_PLOT)

include scripts/gtex.mk
