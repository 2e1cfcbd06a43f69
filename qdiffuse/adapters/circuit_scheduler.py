"""A scheduler for diffusers pipelines, whose steps run as circuits. Importing this needs diffusers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qdiffuse.adapters.denoiser import TO_SAMPLE
from qdiffuse.adapters.plans import multistep_plan
from qdiffuse.adapters.settings import (
    DPM,
    LEARNT_VARIANCES,
    check_settings,
    defaults,
    own_settings,
    plain,
    scheduler_class,
    unknown_choices,
)
from qdiffuse.adapters.stepper import CIRCUIT_SETTINGS, DeviceName, Stepper, StepReport
from qdiffuse.adapters.switching import switched
from qdiffuse.base.checks import finite_array, import_extra, listed, whole_number
from qdiffuse.base.warnings import warn
from qdiffuse.models.schedules import StepPlan

DPMSolverMultistepScheduler: Any = scheduler_class(DPM)
SchedulerOutput = import_extra("diffusers.schedulers.scheduling_utils", "diffusers").SchedulerOutput
randn_tensor = import_extra("diffusers.utils.torch_utils", "diffusers").randn_tensor


class CircuitScheduler(DPMSolverMultistepScheduler):
    """A diffusers scheduler whose ``step`` runs on a PennyLane device. The networks stay classical.

    It has the noise levels, the settings and the methods of ``DPMSolverMultistepScheduler``. Each step x' =
    a·x + kick is the circuit that :func:`sample` runs for a network, and x' is read from the device.

    Args:
        quantum_device: A PennyLane device, or the name of one. A saved config keeps only the name.
        shots: The shots for each circuit. None takes the device's own, or reads exact results.
        dilation: The kind of circuit: ``"compact"`` or ``"paper"``.
        unit: The compact dilation's U, as for :func:`sample`.
        tolerance: The relative error of a hop in the paper's dilation.
        form: How to postselect. None chooses from what the device can do.
        seed: Fixes the shots. They take nothing from the pipeline's generator, so that runs with and without
            shots have the same diffusion noise.
        **settings: Those of ``DPMSolverMultistepScheduler``. One that is not honoured is refused by name.

    Attributes:
        reports: One for each step since ``set_timesteps``: its ``timestep``, ``qubits`` and ``form``, and for
            each sample its ``log_success`` and, with shots, ``error``, ``accepted_shots`` and
            ``spent_shots``.
    """

    # A saved pipeline names this module, and diffusers finds it again only if it is imported already.
    __module__ = "qdiffuse"
    reports: list[StepReport]
    _stepper: Stepper
    _denoised: Tensor | None

    def __init__(
        self,
        *,
        quantum_device: Any = "lightning.qubit",
        shots: int | None = None,
        dilation: str = "compact",
        unit: float | None = None,
        tolerance: float | None = None,
        form: str | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        if unknown := sorted(settings.keys() - defaults(DPM).keys()):
            raise ValueError(f"CircuitScheduler does not support the setting {listed(unknown)}")
        with unknown_choices(settings):
            super().__init__(**{key: plain(value) for key, value in settings.items()})
        values = (quantum_device, shots, dilation, unit, tolerance, form, seed)
        for name, value in zip(CIRCUIT_SETTINGS, values, strict=True):
            setattr(self, name, value)
        self._start_run()

    def __setattr__(self, name: str, value: Any) -> None:
        """``scheduler.shots = 1000`` changes the config, and so counts from the next run on."""
        if name in CIRCUIT_SETTINGS:
            convert = DeviceName.of if name == "quantum_device" else plain
            self.register_to_config(**{name: convert(value)})
        else:
            super().__setattr__(name, value)

    @classmethod
    def from_config(cls, config: Any = None, return_unused_kwargs: bool = False, **kwargs: Any) -> Any:
        """Take the place of the scheduler that has this config. ``kwargs`` override its entries.

        The config of a flow-matching scheduler turns flow sigmas on. The settings of another solver, such as
        ``clip_sample``, are dropped. Noise levels that this solver cannot keep are refused.
        """
        if not isinstance(config, Mapping):
            raise ValueError(f"config must be a scheduler's config, got {type(config).__name__}")
        known = {*defaults(DPM), *CIRCUIT_SETTINGS}
        unused = {key: kwargs.pop(key) for key in kwargs.keys() - known if return_unused_kwargs}
        if kwargs.get("clip_sample") is False:  # As many model cards ask. This solver never clips.
            del kwargs["clip_sample"]
        entries = switched(config, kwargs)
        scheduler = cls(**{key: entries.pop(key) for key in entries.keys() & {*known, *kwargs}})
        scheduler.register_to_config(**entries)
        return (scheduler, unused) if return_unused_kwargs else scheduler

    def save_config(self, *args: Any, **kwargs: Any) -> None:
        """Write the settings as they are at present, for ``from_pretrained``."""
        live = {key: getattr(self.config, key) for key in CIRCUIT_SETTINGS} | own_settings(DPM, self.config)
        device = DeviceName.of(live["quantum_device"])
        if isinstance(device, DeviceName):
            warn(
                f"only the name {str(device)!r} of quantum_device is saved, without its options and noise: "
                "pass the device to from_config again after loading"
            )
        self.register_to_config(**live | {"quantum_device": device})
        super().save_config(*args, **kwargs)

    @property
    def success_probabilities(self) -> Tensor:
        """``(steps, batch)``: the probability that a shot passes the postselections of each step taken."""
        rows = [report.log_success for report in self.reports]
        return torch.stack(rows).exp() if rows else torch.empty(0, 0, dtype=torch.float64)

    def set_timesteps(
        self,
        num_inference_steps: int | None = None,
        device: Any = None,
        mu: float | None = None,
        timesteps: Sequence[int] | None = None,
        sigmas: Sequence[float] | None = None,
    ) -> None:
        """Start a run, from one of ``num_inference_steps``, ``timesteps`` and ``sigmas``.

        Args:
            num_inference_steps: The number of steps.
            device: The torch device for ``self.timesteps``.
            mu: The log of the flow's shift, which counts under ``use_dynamic_shifting``.
            timesteps: Whole numbers, from the noisiest down. Flow matching takes ``sigmas`` instead.
            sigmas: For flow matching, each step's σ before the shift. Otherwise each step's σ/α, followed by
                that at the end.
        """
        self._start_run()
        if timesteps is not None and self.config.use_flow_sigmas:
            raise ValueError("timesteps are not supported with use_flow_sigmas=True: give sigmas")
        if mu is not None and self.config.use_dynamic_shifting:
            self.config.flow_shift = math.exp(mu)
        if sigmas is not None and timesteps is not None:
            raise ValueError("give timesteps or sigmas, and not both")
        if num_inference_steps is not None:
            whole_number("num_inference_steps", num_inference_steps)
        if sigmas is None:
            super().set_timesteps(num_inference_steps, device, timesteps=plain(timesteps))
        else:
            super().set_timesteps(1, device)
            self._set_sigmas(finite_array("sigmas", sigmas).cpu(), num_inference_steps)
        multistep_plan(self)  # This refuses levels that do not fall.

    def step(
        self,
        model_output: Tensor,
        timestep: int | Tensor,
        sample: Tensor,
        generator: Any = None,
        variance_noise: Tensor | None = None,
        return_dict: bool = True,
        eta: float | None = 0.0,
        use_clipped_model_output: bool | None = None,
    ) -> Any:
        """Run one step as a circuit for each sample of the batch, and return what the device gives.

        Args:
            model_output: The network's prediction.
            timestep: The entry of ``self.timesteps`` that the network was given.
            sample: ``(batch, ...)``, of any floating type and on any torch device.
            generator: One torch generator, or one for each sample, for the noise of the SDE.
            variance_noise: That noise itself, standard normal.
            return_dict: Return an object with ``prev_sample``, and not a tuple of it.
            eta: Above 0, DDIM's η: the step gets this share of the SDE's noise. 0, which pipelines pass
                by default, leaves the choice to ``algorithm_type``.
            use_clipped_model_output: As for DDIM. With thresholding, this solver always does so.
        """
        k = self._step_number(timestep)
        if use_clipped_model_output is False and self.config.thresholding:
            raise ValueError("use_clipped_model_output=False is not supported with thresholding=True")
        output = self._prediction(model_output, sample)
        plan = _with_eta(multistep_plan(self, max(k - 1, 0), k + 1), eta)
        x, leg = _rows(sample), plan.legs[-1]
        denoised = TO_SAMPLE[self.config.prediction_type](_rows(output), x, leg.alpha, leg.sigma)
        if not denoised.sum().isfinite():
            raise ValueError(f"model_output or sample holds NaN or an infinite value at step {k + 1}")
        if self._stepper.size != x.shape[1]:
            self._stepper = self._stepper.fitted(x, lambda: _with_eta(multistep_plan(self, k), eta))
        noise = _noise(output, generator, variance_noise) if plan.eta else torch.zeros_like(x)
        x, self._denoised, report = self._stepper.step(k, plan, x, denoised, self._denoised, noise)
        self.reports.append(report)
        self._step_index = k + 1
        after = x.reshape(sample.shape).to(torch.result_type(sample, output)).to(sample.device)
        return SchedulerOutput(prev_sample=after) if return_dict else (after,)

    def scale_noise(self, sample: Tensor, timestep: Tensor, noise: Tensor) -> Tensor:
        """``add_noise``, under the name and in the order that flow-matching pipelines use."""
        return self.add_noise(sample, noise, timestep)

    def _start_run(self) -> None:
        """Check the settings, which may have been changed since the last run, and forget that run."""
        check_settings(DPM, own_settings(DPM, self.config))
        self._stepper = Stepper.of(self.config)
        self._denoised, self.reports = None, []

    def _set_sigmas(self, sigmas: Tensor, count: int | None) -> None:
        config, flows = self.config, self.config.use_flow_sigmas
        if sigmas.ndim != 1 or len(sigmas) < 2 - flows or count not in (None, len(sigmas) - 1 + flows):
            raise ValueError(
                f"sigmas must be a flat list with an entry for each step{'' if flows else ', and one more'}; "
                f"got shape {tuple(sigmas.shape)}"
            )
        if flows:
            sigmas = config.flow_shift * sigmas / (1 + (config.flow_shift - 1) * sigmas)
            times, sigmas = sigmas * config.num_train_timesteps, torch.cat([sigmas, self.sigmas[-1:]])
        else:
            table = (1 / self.alphas_cumprod.double().cpu() - 1).log() / 2
            times = torch.from_numpy(np.interp(sigmas[:-1].log().numpy(), table.numpy(), range(len(table))))
        self.sigmas: Tensor = sigmas.float()
        self.timesteps: Tensor = times.float().to(self.timesteps.device)
        self.num_inference_steps: int | None = len(times)

    def _step_number(self, timestep: int | Tensor) -> int:
        if self.num_inference_steps is None:
            raise ValueError("call set_timesteps before step")
        if self.step_index is None:
            if self.begin_index is None and not (self.timesteps.cpu() == plain(timestep)).any():
                raise ValueError(f"timestep must be one of the scheduler's timesteps, got {plain(timestep)}")
            self._init_step_index(timestep)
            # Of repeated timesteps diffusers takes the second, and then runs out of steps.
            if self.begin_index is None and self.timesteps[0] == plain(timestep):
                self._step_index = 0
            self._denoised = None
        if not 0 <= self.step_index < len(self.timesteps):
            raise ValueError(f"all {len(self.timesteps)} steps are taken: call set_timesteps for another run")
        return self.step_index

    def _prediction(self, model_output: Tensor, sample: Tensor) -> Tensor:
        """The network's output, without the channels that hold a learnt variance."""
        if self.config.variance_type in LEARNT_VARIANCES and model_output.numel() == 2 * sample.numel():
            model_output = model_output[:, : sample.shape[1]]
        if model_output.shape != sample.shape:
            raise ValueError(
                f"model_output must have the sample's shape {tuple(sample.shape)}, or twice its channels "
                f"with variance_type='learned_range'; got {tuple(model_output.shape)}"
            )
        return model_output


def _rows(batch: Tensor) -> Tensor:
    return batch.cpu().double().reshape(len(batch), -1)


def _with_eta(plan: StepPlan, eta: float | None) -> StepPlan:
    if eta is not None and not (isinstance(eta, Real) and 0 <= eta <= 1):
        raise ValueError(f"eta must lie between 0 and 1, got {eta!r}")
    return replace(plan, eta=float(eta), ddim=True) if eta else plan


def _noise(like: Tensor, generator: Any, given: Tensor | None) -> Tensor:
    """The noise that the multistep scheduler would draw."""
    if given is None:
        if isinstance(generator, list) and len(generator) not in (1, len(like)):
            raise ValueError(f"generator must be one, or a list of {len(like)}; got {len(generator)}")
        return _rows(randn_tensor(like.shape, generator, like.device, torch.float32))
    return _rows(finite_array("variance_noise", given.cpu(), tuple(like.shape)))
