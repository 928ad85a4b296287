"""How fast each ρ follows a change of taste: python benchmarks/drift.py

After 20,000 generated users, the planted structure changes. Each batch of later users is predicted, then learned.
"""

import numpy as np
from common import rmse

import osdl
from osdl.data.demo import demo_ratings

BATCH, BATCHES = 1000, 16


def main() -> None:
    before, after = demo_ratings(20_000, seed=1), demo_ratings(BATCH * BATCHES, seed=2)
    batch_of = (after["user"].astype(int) - 1) // BATCH
    after["user"] = "later " + after["user"].astype(str)
    hidden = np.random.default_rng(0).random(len(after)) < 0.2
    shown = (0, 1, 2, 4, 8, 15)
    print("| ρ | " + " | ".join(f"{batch * BATCH:,}" for batch in shown) + " |\n" + "| --- " * (len(shown) + 1) + "|")
    for rho in (0, 1, 4):
        model, errors = osdl.OSDL(osdl.Tree(4), kappa=0.25, rho=rho, correction="none").fit(before), []
        for batch in range(BATCHES):
            history, targets = after[(batch_of == batch) & ~hidden], after[(batch_of == batch) & hidden]
            errors.append(rmse(model.predict(targets, history), targets))
            model.partial_fit(history)
        print(f"| {rho} | " + " | ".join(f"{errors[batch]:.3f}" for batch in shown) + " |")


if __name__ == "__main__":
    main()
