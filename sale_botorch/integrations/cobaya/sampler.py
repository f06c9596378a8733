"""The Cobaya sampler."""

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError, get_logger
from cobaya.sampler import Sampler

from sale_botorch._checks import check_integer
from sale_botorch.evaluation.evaluators import make_evaluator
from sale_botorch.integrations.cobaya import files, parameters, planning, resuming
from sale_botorch.integrations.cobaya.calls import Call, Host, LogLikelihood, Point, Stop
from sale_botorch.integrations.cobaya.chain import write_chain
from sale_botorch.integrations.cobaya.emulation import Theories, nuisance_parameters
from sale_botorch.integrations.cobaya.products import Unfit
from sale_botorch.likelihoods.batched import Batched
from sale_botorch.likelihoods.simulator import Simulator
from sale_botorch.loop.record import Step
from sale_botorch.results.result import DEFAULT_TOLERANCE, DRAWS, Result
from sale_botorch.runs.arguments import read_seed
from sale_botorch.runs.futility import MIN_CALLS, SEARCH_SHARE
from sale_botorch.runs.infer import infer
from sale_botorch.runs.sale import SALE
from sale_botorch.storage.checkpoint import MANIFEST, find_manifest
from sale_botorch.storage.files import naming

# Where Open MPI, and MPICH and its kin, tell a process how many were started.
_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_NO_MPI = "COBAYA_NOMPI"
# Draws from the prior among which to look for one that the `prior` block rules out.
_PRIOR_TRIALS = 256


class SALESampler(Sampler):
    """Infers the posterior of a Cobaya model from few calls, and writes draws from it.

    The options are the class attributes below, and are described in docs/cobaya.md.
    """

    budget: int | None = None
    tolerance: float = DEFAULT_TOLERANCE
    seed: int | None = None
    starts: int | None = None
    draws: int = DRAWS
    use_ref: bool = True
    progress: bool = True
    workers: int = 1
    emulate: bool | None = None
    # GetDist reads this from the output, and then does not look for autocorrelation.
    sampler_type: str = "uncorrelated"
    supports_periodic_params: bool = True

    _at_resume_prefer_new = [
        *Sampler._at_resume_prefer_new,
        *("budget", "tolerance", "starts", "draws", "progress", "workers", "emulate"),
        "supports_periodic_params",
    ]

    def initialize(self) -> None:
        """Check the options that `infer` does not see, before any call is spent."""
        _refuse_mpi()
        check_integer("draws", self.draws, minimum=1)
        if not isinstance(self.emulate, bool | None):
            raise TypeError(f"emulate={self.emulate!r} is unknown. Give true, false or null.")
        self._finished: tuple[Result, SampleCollection] | None = None

    def run(self) -> None:
        """Run or resume the inference, then write the draws and the summary."""
        output = self.output
        folder = files.path(output, files.CHECKPOINT) if output else None
        table = files.path(output, files.EVALUATIONS) if output else None
        self._host = host = Host(self.model, table, resuming.stored_names(folder, self.model))
        make_evaluator(host.call, self.workers, None, None).close()
        host.start_table()
        try:
            with (
                _mpi_as_here(),
                host.dropping_rows_on(resuming.Refused),
                resuming.explained(folder),
            ):
                result, theories = self._infer(folder)
        except Stop as stop:
            # A worker may not have been able to send the error itself.
            raise (stop.args[1] if len(stop.args) > 1 else stop) from None
        summary = resuming.advised(result.summary())
        (self.log.info if result.converged else self.log.warning)("Result:\n%s", summary)
        if output:
            with naming(path := files.path(output, files.SUMMARY)):
                path.write_text(summary + "\n", encoding="utf-8")
        with naming(files.path(output, files.DRAWS)) if output else nullcontext():
            chain = write_chain(result, host, output, self.draws, theories)
        if empty := [name for name in chain.columns if chain[name].isna().all()]:
            self.log.warning("Too few calls gave %s, so those columns hold NaN.", empty)
        self._finished = result, chain

    def _infer(self, folder: Path | None) -> tuple[Result, Theories | None]:
        """Emulate the theories where that works and pays, and otherwise the log likelihood."""
        host, known = self._host, dict[Point, Call]()
        stored = folder and find_manifest(folder)
        manifest = json.loads((folder / MANIFEST).read_bytes()) if folder and stored else None
        problem = self._problem(manifest)
        options: dict[str, Any] = {
            "workers": self.workers,
            "checkpoint": folder,
            "progress": self.progress,
        }
        wanted = bool(self.model.theory) and self.emulate is not False
        if stored.nuisance is not None if stored else wanted:
            theories = None
            try:
                if folder and stored:
                    theories = planning.load(host, folder / files.TEMPLATE)
                else:
                    theories = self._plan(problem, known)
                    if folder:
                        planning.save(theories, folder / files.TEMPLATE)
                size, free = theories.replay.template.size, theories.nuisance
                self.log.info("Emulating %d numbers of the theory. No call needs %s.", size, free)
                model = Simulator(theories, Batched(theories.replay), free)
                return infer(model, **problem | _starting_at(known), **options), theories
            except Unfit as unfit:
                run = getattr(unfit, "run", None)
                if folder and stored and run is None:
                    # It came from the stored calls, which suited the model that made them.
                    raise resuming.refusal(folder, f"Now {unfit.args[0]}") from None
                self.log.warning("Emulating the log likelihood only, since %s.", unfit.args[0])
                if theories and run and run.outputs is not None:
                    outputs = {key: part.numpy() for key, part in run.outputs.items()}
                    known = theories.as_calls(run.X.numpy(), outputs) | known
                known = dict(*unfit.args[1:]) | known
                if folder:
                    files.clear_checkpoint(self.output)
        elif folder and stored:
            resuming.check_prior_block(folder, host)
        options["callback"] = self._stop_if_every_call_raises
        return infer(LogLikelihood(host, known), **problem | _starting_at(known), **options), None

    def _stop_if_every_call_raises(self, step: Step) -> None:
        """Cobaya turns errors into zero density, which `infer` would take at its word."""
        searched = max(MIN_CALLS, math.ceil(SEARCH_SHARE * step.budget))
        if step.best > -math.inf or step.calls != searched:
            return
        if (error := self._host.hidden_error(step.x.numpy())) is not None:
            raise RuntimeError(
                f"All {step.calls} calls had zero density. Cobaya gives that for an error, and the "
                f"last call's was {type(error).__name__}: {error}. Mend it, and start anew with "
                "--force. If the model is meant to fail on most of the prior, --resume goes on."
            ) from error

    def _problem(self, stored: dict[str, Any] | None) -> dict[str, Any]:
        """The arguments that define the run. A stored one keeps its own reading of the input."""
        model, host = self.model, self._host
        start = parameters.reference_point(model) if self.use_ref else None
        periodic = parameters.periodic_parameters(model)
        plausible = parameters.plausible_ranges(model) if self.use_ref else None
        if stored is None:
            random = np.random.default_rng(0)
            trials = model.prior.sample(_PRIOR_TRIALS, ignore_external=True, random_state=random)
            excluding = not all(map(host.allows, trials))
        else:
            excluding = stored.get("constraint") is not None
            periodic = [entry["name"] for entry in stored["parameters"] if entry.get("periodic")]
            # `ref` and `proposal` only say where to start, so they may have changed since.
            plausible = {e["name"]: e["plausible"] for e in stored["parameters"] if e["plausible"]}
        priors = dict(zip(model.prior.params, model.prior.pdf, strict=True))
        return {
            "prior": {name: priors[name] for name in host.names},
            "plausible": plausible,
            "periodic": periodic,
            "constraint": host.allows if excluding else None,
            "x0": None if start is None or stored else [start],
            "budget": self.budget,
            "tolerance": self.tolerance,
            "starts": self.starts,
            "seed": self.seed if stored else read_seed(self.seed),
        }

    def _plan(self, problem: dict[str, Any], known: dict[Point, Call]) -> Theories:
        planning.check_structure(self.model)
        nuisance = nuisance_parameters(self.model)
        if len(nuisance) == self.model.prior.d():
            raise Unfit("no theory depends on a sampled parameter")
        # This checks the arguments, and gives the first points of the run that is to come.
        design = SALE(likelihood=Batched(lambda F, X: 0 * X[:, 0]), nuisance=nuisance, **problem)
        workers = None if self.emulate else self.workers
        return planning.plan(self._host, lambda: tuple(design.ask()[0].tolist()), known, workers)

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The draws, as a `SampleCollection` or a `getdist.MCSamples`.

        The arguments are those of Cobaya's MCMC. There is one chain and no burn-in, so
        `combined` and `skip_samples` change nothing.
        """
        collection = self._outcome()[1]
        return collection.to_getdist() if to_getdist else collection

    def products(self, **kwargs: Any) -> dict[str, Any]:
        """The draws (`sample`), the evidence (`logZ`, `logZstd`) and the `Result` (`result`)."""
        result = self._outcome()[0]
        return {
            "sample": self.samples(**kwargs),
            "logZ": result.log_evidence,
            "logZstd": result.log_evidence_sd,
            "result": result,
        }

    @classmethod
    def output_files_regexps(
        cls, output: Any, info: Any = None, minimal: bool = False
    ) -> list[tuple[re.Pattern[str], str]]:
        """The files that Cobaya looks for to resume, and deletes under `force`: never a folder."""
        ours = files.written(output, minimal)
        return [(re.compile(re.escape(file.name) + "$"), str(file.parent)) for file in ours]

    @classmethod
    def delete_output_files(cls, output: Any, info: Any = None) -> None:
        super().delete_output_files(output, info)
        if output:
            files.remove_empty_checkpoint(output)

    @classmethod
    def check_force_resume(cls, output: Any, info: Any = None) -> None:
        """Refuse MPI here, before Cobaya deletes a sample or loads a theory."""
        _refuse_mpi()
        super().check_force_resume(output, info)

    def _outcome(self) -> tuple[Result, SampleCollection]:
        if self._finished is None:
            raise LoggedError(self.log, "There are no products yet. Call run() first.")
        return self._finished


def _starting_at(known: dict[Point, Call]) -> dict[str, Any]:
    """Calls that have been made enter the run as its first points, and count in its budget."""
    return {"x0": list(known)} if known else {}


@contextmanager
def _mpi_as_here() -> Iterator[None]:
    """Pass `--no-mpi` on to the workers, whose Cobaya reads this variable when it is imported."""
    before = os.environ.get(_NO_MPI)
    if mpi.is_disabled():
        os.environ[_NO_MPI] = "1"
    try:
        yield
    finally:
        os.environ.pop(_NO_MPI, None)
        if before is not None:
            os.environ[_NO_MPI] = before


def _refuse_mpi() -> None:
    # Without mpi4py, Cobaya takes each process for the only one.
    launched = any(os.environ.get(name, "1") != "1" for name in _MPI_SIZES)
    if (launched and not find_spec("mpi4py")) or mpi.more_than_one_process():
        raise LoggedError(
            get_logger("sale"),
            "SALE does not use MPI's processes. Start it without mpirun, and set `workers` in its "
            "options to make calls in parallel.",
        )
