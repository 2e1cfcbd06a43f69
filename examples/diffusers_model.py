"""Train a small diffusers U-Net on 8×8 zeros, and see what a circuit's shots do to its pictures."""

import torch
from diffusers import DDPMPipeline, DDPMScheduler, DPMSolverMultistepScheduler, UNet2DModel
from sklearn.datasets import load_digits

import qdiffuse as qd

torch.manual_seed(0)
images = torch.as_tensor(load_digits(n_class=1).images / 8 - 1).float()[:, None]
blocks = {"down_block_types": ["DownBlock2D"] * 2, "up_block_types": ["UpBlock2D"] * 2, "layers_per_block": 1}
unet = UNet2DModel(8, 1, 1, block_out_channels=(16, 16), norm_num_groups=4, mid_block_type=None, **blocks)
training = DDPMScheduler(prediction_type="sample")
optimizer = torch.optim.Adam(unet.parameters(), lr=3e-3)

for _ in range(200):
    clean, t = images[torch.randint(len(images), (32,))], torch.randint(1000, (32,))
    noisy = training.add_noise(clean, torch.randn_like(clean), t)
    optimizer.zero_grad()
    (unet(noisy, t).sample - clean).square().mean().backward()
    optimizer.step()

scheduler = DPMSolverMultistepScheduler.from_config(training.config, algorithm_type="sde-dpmsolver++")
model = qd.from_diffusers(unet.eval(), scheduler)
result = qd.sample(model, 16, steps=15)
qd.plot_samples(model, result, "zeros.png")
print(f"{len(result.samples)} samples from {result.device}, on {result.qubits} qubits, are in zeros.png")

pipeline = DDPMPipeline(unet, scheduler)
pipeline.save_pretrained("zeros-pipeline")
print("The command `qdiffuse sample zeros-pipeline` opens the saved pipeline.")


# In a pipeline, one line moves the steps into circuits. The network stays classical.
def draw(**settings):
    pipeline.scheduler = qd.CircuitScheduler.from_config(scheduler.config, **settings)
    return pipeline(2, torch.Generator().manual_seed(0), num_inference_steps=8, output_type="np").images


pipeline.set_progress_bar_config(disable=True)
exact = draw()
print("Each step's success probability:", pipeline.scheduler.success_probabilities[:, 0].numpy().round(2))
for shots in (3_000, 30_000):
    change = ((draw(shots=shots) - exact) ** 2).mean() ** 0.5
    error = pipeline.scheduler.reports[0].error.mean()
    print(
        f"{shots:,} shots: an error of {error:.2f} in the first step, and {change:.3f} in pixels from 0 to 1"
    )
