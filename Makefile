RUN := scripts/with-firedrake
RANKS = $(RUN) mpiexec -n $(1) python -m pytest -q -p no:cacheprovider --color=no -m "parallel[$(1)]"

.PHONY: demo quick test docs gallery bench lint shell

demo:
	$(RUN) fe-dd run forms/heat_sink.py --output out/heat_sink.pvd
	$(RUN) fe-dd run forms/laser.py --output out/laser.pvd

quick:
	$(RUN) python -m pytest -q -n 2 --dist worksteal -m "parallel[1] and not slow"

test:
	$(RUN) python -m pytest -q -n 2 --dist worksteal -m "parallel[1]"
	$(call RANKS,2)
	$(call RANKS,3)

# Every warning is an error, so a broken link or a missing docstring fails the build.
docs:
	rm -rf out/docs
	$(RUN) sphinx-build --quiet --fail-on-warning --builder html docs out/docs
	@echo "Open out/docs/index.html"

gallery:
	$(RUN) python demos/gallery/run.py

bench:
	$(RUN) python demos/benchmarks/run.py
	$(RUN) python demos/benchmarks/scaling.py
	$(RUN) python demos/benchmarks/local_steps.py laser front wells
	$(RUN) python demos/benchmarks/gradient.py

lint:
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

shell:
	$(RUN) $${SHELL:-bash}
