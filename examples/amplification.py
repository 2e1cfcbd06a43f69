"""Amplify one segment in three ways, estimate its growth, then amplify a whole sample."""

import numpy as np

import qdiffuse as qd

qa = qd.amplification
chain, K, state = qd.design_chain(), np.array([-0.5, 0.1]), [1, 1]
segment = qa.Segment([qd.HoppingLayer(K, chain=chain, wires=range(5)), qd.Refresh(chain, range(4))])

for method in (qa.oblivious, qa.fixed_point, qa.linear):
    result = method(segment, state)
    print(
        f"{method.__name__:12} success {result.plain_success:.3f} -> {result.success:.4f}, "
        f"distortion {result.distortion:.1e}, {result.queries} queries"
    )

estimate = qa.estimate_growth(segment, state, bits=8)
print(f"growth {estimate.growth:.3f} from {estimate.queries} queries, exactly {np.exp(2 * K).mean():.3f}")

model = qd.from_moments([1.0], [[0.5, -1.0]], [[[1.0, 0.6], [0.6, 0.8]]])
for amplify in (False, True):
    drawn = qd.sample(model, 1, steps=6, amplify=amplify)
    print(f"amplify={amplify}: {drawn.samples[0].numpy()}, success {drawn.log_success.exp().item():.1e}")
