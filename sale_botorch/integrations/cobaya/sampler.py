"""The Cobaya sampler."""

import math
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.model import LogPosterior
from cobaya.sampler import Sampler

from sale_botorch._checks import check_integer
from sale_botorch.integrations.cobaya.parameters import Derived, plausible_ranges, reference_point
from sale_botorch.results.result import DEFAULT_TOLERANCE, DRAWS, Result
from sale_botorch.runs.infer import infer

# What follows the output prefix in the names of our files.
CHECKPOINT, EVALUATIONS, SUMMARY = "sale", "sale_evaluations.dat", "sale_summary"


class _StopRun(BaseException):
    """Carries an error past `infer`, which would record an ordinary one and go on."""


class SALESampler(Sampler):
    """Infers the posterior of a Cobaya model from a few hundred calls, and writes draws from it.

    The options are the class attributes below, and are described in docs/cobaya.md.
    """

    budget: int | None = None
    tolerance: float = DEFAULT_TOLERANCE
    seed: int | None = None
    draws: int = DRAWS
    use_ref: bool = True
    progress: bool = True
    # GetDist reads this from the output, and then does not look for autocorrelation.
    sampler_type: str = "uncorrelated"

    _at_resume_prefer_new = [
        *Sampler._at_resume_prefer_new,
        *("budget", "tolerance", "draws", "progress"),
    ]

    def initialize(self) -> None:
        """Check the options, and say which columns will be empty, before any call is spent."""
        if mpi.more_than_one_process():
            raise LoggedError(self.log, "SALE runs in one process. Start it without mpirun.")
        check_integer("draws", self.draws, minimum=1)
        self._derived = Derived(self.model)
        self._finished: tuple[Result, SampleCollection] | None = None
        if self._derived.unknown:
            self.log.warning(
                "The derived parameters %s come from the theory or the likelihood, which is not "
                "called at the draws, so their columns will hold NaN.",
                self._derived.unknown,
            )
        if self.output and self.output.force:
            # Cobaya's own clean-up leaves a folder in place except on Linux.
            shutil.rmtree(self._path(CHECKPOINT), ignore_errors=True)

    def run(self) -> None:
        """Run or resume the inference, then write the draws and the summary."""
        prior = self.model.prior
        start = reference_point(self.model) if self.use_ref else None
        try:
            result = infer(
                self._log_likelihood,
                prior=dict(zip(prior.params, prior.pdf, strict=True)),
                plausible=plausible_ranges(self.model) if self.use_ref else None,
                x0=None if start is None else [start],
                budget=self.budget,
                tolerance=self.tolerance,
                seed=self.seed,
                checkpoint=self._path(CHECKPOINT) if self.output else None,
                progress=self.progress,
            )
        except _StopRun as stop:
            raise stop.args[0] from None
        summary = result.summary()
        (self.log.info if result.converged else self.log.warning)("Result:\n%s", summary)
        if self.output:
            self._path(SUMMARY).write_text(summary + "\n", encoding="utf-8")
        self._finished = result, self._write_draws(result)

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
    ) -> list[tuple[re.Pattern[str], None]]:
        """The files that Cobaya looks for to resume, and deletes under `force`."""
        names = (CHECKPOINT,) if minimal else (CHECKPOINT, EVALUATIONS, SUMMARY)
        ours = [re.compile(output.prefix_regexp_str + re.escape(name) + "$") for name in names]
        return [(pattern, None) for pattern in (output.collection_regexp(name=None), *ours)]

    def _outcome(self) -> tuple[Result, SampleCollection]:
        if self._finished is None:
            raise LoggedError(self.log, "There are no products yet. Call run() first.")
        return self._finished

    def _path(self, suffix: str) -> Path:
        return Path(self.output.add_suffix(suffix, separator="."))

    def _log_likelihood(self, x: np.ndarray) -> float:
        """The log posterior without the parameters' own priors, which `infer` adds."""
        try:
            posterior = self.model.logposterior(x)
        except Exception as error:
            # Cobaya turns errors into -inf. One that it lets through is meant to end the run.
            raise _StopRun(error) from error
        value = float(sum(posterior.logpriors[1:]) + posterior.loglike)
        if self.output and math.isfinite(value):
            self._record(x, posterior)
        return value

    def _record(self, x: np.ndarray, posterior: LogPosterior) -> None:
        """Keep the derived parameters and each chi2 of a call, which the checkpoint does not."""
        found = posterior.as_dict(self.model)
        row = {
            "minuslogpost": -posterior.logpost,
            **dict(zip(self.model.prior.params, x, strict=True)),
            **found["derived"],
            **{f"chi2__{name}": -2 * value for name, value in found["loglikes"].items()},
        }
        with self._path(EVALUATIONS).open("a", encoding="utf-8") as file:
            header = "# " + " ".join(row) + "\n" if file.tell() == 0 else ""
            file.write(header + " ".join(map(str, row.values())) + "\n")

    def _write_draws(self, result: Result) -> SampleCollection:
        draws = result.sample(self.draws)
        log_posterior = result.log_prob(draws) + result.log_evidence
        collection = SampleCollection(self.model, self.output, name="1")
        count = len(self.model.likelihood)
        for x, logpost in zip(draws.numpy(), log_posterior.tolist(), strict=True):
            logpriors = self.model.prior.logps(x)
            # The surrogate only approximates the edge of an external prior. This makes it exact.
            if -math.inf in logpriors:
                continue
            loglike = logpost - sum(logpriors)
            row = LogPosterior(
                logpriors=logpriors,
                loglikes=[loglike] + [0.0] * (count - 1),
                derived=self._derived(x),
            )
            if count > 1:
                # Only the sum of the likelihoods is modelled, so it is kept and its terms are not.
                object.__setattr__(row, "loglikes", [math.nan] * count)
            collection.add(x, logpost=row)
        collection.out_update()
        return collection
