# The paper's GTEx analysis. Each step is a file, so an interrupted `make gtex` resumes.
GTEX_CONFIG ?= configs/gtex.toml
# ZNF138, the gene of the paper's heat maps.
GTEX_GENE ?= ENSG00000197008
GTEX := $(RESULTS)/gtex
GTEX_RUN := $(GTEX)/run
GTEX_SOURCES := $(GTEX_VCF) $(GTEX_EXPRESSION) $(GTEX_COVARIATES)

ifneq ($(filter gtex,$(MAKECMDGOALS)),)
ifeq ($(and $(GTEX_VCF),$(GTEX_EXPRESSION),$(GTEX_COVARIATES)),)
$(error Give GTEX_VCF=file GTEX_EXPRESSION=folder GTEX_COVARIATES=folder; see docs/paper.md)
endif
# Other paths must redo the work even if their files are older.
$(shell mkdir -p $(GTEX); echo '$(GTEX_SOURCES) $(GTEX_CONFIG)' | cmp -s - $(GTEX)/sources.txt || \
	echo '$(GTEX_SOURCES) $(GTEX_CONFIG)' > $(GTEX)/sources.txt)
endif

gtex: $(GTEX)/table1.tsv $(GTEX)/$(GTEX_GENE).png

$(GTEX)/fit.done: $(GTEX)/sources.txt $(GTEX_CONFIG) $(GTEX_SOURCES) $(wildcard $(GTEX_EXPRESSION)/* $(GTEX_COVARIATES)/*) | $(INSTALLED)
	$(EBTWAS) run --genotypes $(GTEX_VCF) --expression $(GTEX_EXPRESSION) --covariates $(GTEX_COVARIATES) \
		--config $(GTEX_CONFIG) --no-cv --out $(GTEX_RUN) $(WORKERS)
	touch $@

$(GTEX)/paper_protocol.parquet: $(GTEX)/fit.done
	$(EBTWAS) cv $(GTEX_RUN) --folds-by tissue --select-once $(WORKERS)
	cp $(GTEX_RUN)/scores.parquet $@.part && mv $@.part $@

# A run holds one cross-validation at a time, so this one waits for the other.
$(GTEX)/donor_folds.parquet: $(GTEX)/fit.done | $(GTEX)/paper_protocol.parquet
	$(EBTWAS) cv $(GTEX_RUN) --folds-by donor --no-select-once $(WORKERS)
	cp $(GTEX_RUN)/scores.parquet $@.part && mv $@.part $@

$(GTEX)/table1.tsv: $(GTEX)/paper_protocol.parquet $(GTEX)/donor_folds.parquet
	$(EBTWAS) study gtex-table $(GTEX_RUN) $^ --out $@

$(GTEX)/%.png: $(GTEX)/fit.done | $(GTEX)/table1.tsv
	$(EBTWAS) report $(GTEX_RUN) --gene $* --out $@
