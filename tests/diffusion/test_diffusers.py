"""Against the schedulers of diffusers themselves, on the same latents and noise."""

import diffusers
import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler, DPMSolverMultistepScheduler, UNet2DModel

import qdiffuse as qd

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def make_unet(channels=3, **settings):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return UNet2DModel(
            **{"sample_size": 4, "in_channels": channels, "out_channels": channels, **settings},
            block_out_channels=(8,),
            down_block_types=("DownBlock2D",),
            up_block_types=("UpBlock2D",),
            layers_per_block=1,
            norm_num_groups=2,
            mid_block_type=None,
        ).eval()


def sde(**settings):
    return DPMSolverMultistepScheduler(**{"algorithm_type": "sde-dpmsolver++", **settings})


def denoising(unet, scheduler):
    """Add to a random network what the data N(0, 1) would have it predict, so that samples have unit size."""
    if scheduler.config.prediction_type == "epsilon":
        level = scheduler.alphas_cumprod

        def correct(module, inputs, output):
            x, signal = inputs[0], level[inputs[1]].reshape(-1, 1, 1, 1)
            output.sample = (1 - signal).sqrt() * x + signal.sqrt() * output.sample

        unet.register_forward_hook(correct)
    return unet


@torch.no_grad()
def both(unet, scheduler, steps, labels=None, **eta):
    generator = torch.Generator().manual_seed(0)
    latents, *noise = (
        torch.randn(2, unet.config.in_channels, 4, 4, generator=generator) for _ in range(steps + 1)
    )
    ours = qd.sample(
        qd.from_diffusers(unet, scheduler), 2, steps, labels=labels, latents=latents, noise=noise, **eta
    )
    if scheduler.num_inference_steps is None:
        scheduler.set_timesteps(steps)
    x = torch.randn(latents.shape, generator=generator.manual_seed(0))
    for t in scheduler.timesteps:
        output = unet(x, t, None if labels is None else torch.tensor(labels)).sample
        x = scheduler.step(output, t, x, generator=generator, **eta).prev_sample
    return ours.samples, x.double()


@pytest.mark.parametrize("betas", ["linear", "scaled_linear", "squaredcos_cap_v2"])
@pytest.mark.parametrize("prediction", ["epsilon", "sample", "v_prediction"])
def test_colour_samples_equal_the_schedulers_own(prediction, betas):
    scheduler = sde(prediction_type=prediction, beta_schedule=betas)
    ours, theirs = both(denoising(make_unet(), scheduler), scheduler, 10)
    assert theirs.std() > 0.1
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)


def test_an_untrained_networks_huge_samples_agree_in_proportion():
    ours, theirs = both(make_unet(1), sde(), 20)
    assert theirs.abs().max() > 100
    assert (ours - theirs).abs().max() < 1e-4 * theirs.abs().max()


V = {"prediction_type": "v_prediction"}


@pytest.mark.parametrize(
    "scheduler",
    [
        sde(**V, solver_order=1),
        sde(**V, solver_type="heun"),
        sde(**V, algorithm_type="dpmsolver++"),
        sde(**V, algorithm_type="dpmsolver++", solver_type="heun"),
        sde(**V, use_karras_sigmas=True),
        sde(**V, use_exponential_sigmas=True),
        sde(**V, use_beta_sigmas=True),
        sde(**V, use_lu_lambdas=True),
        sde(**V, timestep_spacing="leading", steps_offset=1),
        sde(**V, final_sigmas_type="sigma_min"),
        sde(**V, final_sigmas_type="sigma_min", lower_order_final=False),
        sde(**V, lambda_min_clipped=-2.0),
        sde(**V, trained_betas=np.linspace(0.01, 0.3, 50), num_train_timesteps=50),
        sde(**V, rescale_betas_zero_snr=True, timestep_spacing="trailing"),
        sde(thresholding=True, sample_max_value=1.5),
        DDPMScheduler(),
        DDPMScheduler(**V, clip_sample=False, variance_type="fixed_large"),
        DDPMScheduler(**V, timestep_spacing="trailing", variance_type="fixed_large"),
        DDIMScheduler(**V, clip_sample_range=0.3),
        DDIMScheduler(**V, timestep_spacing="linspace", set_alpha_to_one=False),
        DDIMScheduler(**V, timestep_spacing="trailing", rescale_betas_zero_snr=True),
    ],
)
def test_each_setting_is_honoured(scheduler):
    torch.testing.assert_close(*both(make_unet(1), scheduler, 7), atol=1e-3, rtol=0)


@pytest.mark.parametrize("eta", [0.25, 0.5, 1.0])
def test_eta_means_to_ddim_what_it_means_in_diffusers(eta):
    torch.testing.assert_close(*both(make_unet(1), DDIMScheduler(**V), 6, eta=eta), atol=1e-3, rtol=0)


def test_timesteps_set_by_hand_are_kept_and_may_repeat():
    scheduler = sde(**V)
    scheduler.set_timesteps(timesteps=[900, 500, 30])
    torch.testing.assert_close(*both(make_unet(1), scheduler, 3), atol=1e-3, rtol=0)
    scheduler.set_timesteps(timesteps=[900, 500, 500, 200, 30])
    result = qd.sample(qd.from_diffusers(make_unet(1), scheduler), 1, keep_path=True)
    assert result.samples.isfinite().all()
    torch.testing.assert_close(result.path[1], result.path[2], atol=1e-6, rtol=0)


def test_class_labels_reach_the_network():
    torch.testing.assert_close(
        *both(make_unet(1, num_class_embeds=3), sde(**V), 4, [2, 0]), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: (make_unet(), sde(solver_order=3)), "solver_order=3"),
        (lambda: (make_unet(), sde(use_flow_sigmas=True)), "use_flow_sigmas=True"),
        (lambda: (make_unet(), sde(prediction_type="flow_prediction")), "prediction_type="),
        (lambda: (make_unet(), sde(rescale_betas_zero_snr=True)), "zero terminal SNR"),
        (lambda: (make_unet(), DDPMScheduler(variance_type="learned_range")), "variance_type="),
        (lambda: (make_unet(), diffusers.PNDMScheduler()), "PNDMScheduler is not supported"),
        (lambda: (make_unet(out_channels=6), sde()), "out_channels=6"),
        (lambda: (make_unet(sample_size=None), sde()), "pass shape="),
        (lambda: (torch.nn.Identity(), sde()), "UNet2DModel"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        qd.from_diffusers(*make())


def test_a_saved_pipeline_and_a_saved_model_sample_the_same(cli):
    model = qd.from_diffusers(make_unet(), DDPMScheduler())
    diffusers.DDPMPipeline(make_unet(), DDPMScheduler()).save_pretrained("pipeline")
    model.save("model")
    expected = qd.sample(model, 2, 3).samples
    for folder in ("pipeline", "model"):
        assert cli("sample", folder, "-n", 2, "--steps", 3, "--out", "x.npy", "--plot", "x.png")[0] == 0
        np.testing.assert_array_equal(np.load("x.npy"), expected)
    assert "open the folder above it" in cli("sample", "pipeline/unet")[2]
