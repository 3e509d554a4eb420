# make.py does the work, so that the same tasks run where there is no make.
PYTHON ?= python3

.PHONY: demo test lint soak bench install

demo test lint soak bench install:
	$(PYTHON) make.py $@
