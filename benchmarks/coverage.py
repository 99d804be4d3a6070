"""How often 95% intervals from `standard_errors` hold the true rates, on simulated data.

python -m benchmarks.coverage
"""

import numpy as np
from sklearn.base import clone

from examples.paper import N_STEPS, true_model

N_SEEDS = 300


def coverage(truth, n_sequences, n_steps):
    covered = {"transition_rates": [], "emission_rates": []}
    for seed in range(N_SEEDS):
        rng = np.random.default_rng(seed)
        X = np.vstack([truth.sample(n_steps, rng, with_time=True)[0] for _ in range(n_sequences)])
        lengths = [n_steps] * n_sequences
        model = clone(truth).fit(X, lengths=lengths)
        errors = model.standard_errors(X, lengths=lengths)
        for name, hits in covered.items():
            true, fitted = getattr(truth, f"{name}_"), getattr(model, f"{name}_")
            # A rate that gets no error counts as a miss.
            hits.extend((abs(fitted - true) < 1.96 * getattr(errors, name))[true > 0])
    return [np.mean(hits) for hits in covered.values()]


def main():
    tied, shared = true_model("e", tie_emission_rates=True), true_model("h")
    tied.emission_rates_ = 0.5 * np.eye(3)
    shared.emission_rates_ = np.array([[0.6, 0, 0, 0.2], [0, 0.4, 0, 0.2], [0, 0, 0.3, 0.1]])
    shared.set_params(emission_mask=shared.emission_rates_ > 0, random_state=0)
    print("| Model | Transition rates | Emission rates |\n|---|---|---|")
    for name, truth, n_sequences, n_steps in [
        (f"Case d, {N_STEPS:,} steps", true_model("d"), 1, N_STEPS),
        (f"Case e, {N_STEPS:,} steps", true_model("e"), 1, N_STEPS),
        ("Case e with tied rates, 50 sequences of 288 steps", tied, 50, 288),
        ("Case h with a symbol that all states emit, 20,160 steps", shared, 1, 20_160),
    ]:
        print("| {} | {:.1%} | {:.1%} |".format(name, *coverage(truth, n_sequences, n_steps)))


if __name__ == "__main__":
    main()
