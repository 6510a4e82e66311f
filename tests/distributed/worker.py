"""One rank of the tests' jobs: `worker.py <job> <folder>`. It writes what it saw to the folder."""

import json
import os
import signal
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torchrem
from torchrem.design.design import Design
from torchrem.inference.runtime.distributed import world
from torchrem.inference.runtime.loop import Randomness
from torchrem.simulation.scenarios import core_periphery
from torchrem.storage import container

FORMULA = "sender(core):receiver(core) + pshift(AB-BA) + pshift(AB-BY)"
PRIOR = {"covariates": ["size"], "groups": "school", "pooled": ["pshift(AB-BY)"]}
LONG = {"chains": 4, "warmup": 60, "draws": 200}
SHORT = {"chains": 2, "warmup": 20, "draws": 30}
SVI = {"method": "svi", "steps": 60, "chains": 20, "draws": 40}
LEARNED = "sender(core):receiver(core) + log1p(decay(reciprocity())) + rank_curve(send, ranks=3)"
TRAINING = {**SVI, "epochs": 8, "batch_size": 100}


def make_data():
    """Seven sequences of unequal lengths and rates, so that no rank's part stands for the whole."""
    data = core_periphery(sequences=7, events=160, sigma=0.6).data
    sequences = [
        replace(s.head(160 - 20 * k), covariates={"size": k / 3 - 1, "school": "ab"[k % 2]})
        for k, s in enumerate(data)
    ]
    return replace(data, sequences=tuple(sequences[::2] + sequences[1::2]))


def make_model(**arguments):
    return torchrem.Model(FORMULA, prior=PRIOR, **arguments)


def by_size(terms, sequences):
    size = torch.tensor(sequences["size"].tolist())[:, None]
    mu, slope = pyro.sample("line", dist.Normal(torch.zeros(2, len(terms)), 2).to_event(2))
    scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.3))
    return dist.SoftLaplace(mu + size * slope, scale).to_event(1)


TRACED = {"function": by_size, "correlated": "correlated"}


class Weighted(torchrem.Statistic):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))

    def features(self, history, step, sender, receiver):
        return sender.double()


class Worker:
    def __init__(self, folder):
        self.folder, self.rank, self.data, self.seen = folder, world()[0], make_data(), {}

    def fit(self, name, model=None, data=None, **settings):
        """Saves the fit under `name`, or notes the error."""
        try:
            fit = (model or make_model()).fit(
                data or self.data, distributed=True, device="cpu", **{**SHORT, **settings}
            )
        except Exception as error:
            self.seen[name] = f"{type(error).__name__}: {error}"
            return
        self.seen[name] = type(fit).__name__
        if fit is not None:
            fit.save(self.folder / f"{name}.fit")

    def posteriors(self):
        build, reduce, looks, sizes = Design.build, torch.distributed.all_reduce, [], set()
        policy = os.sched_getscheduler(0)

        def building(networks, data, *rest):
            self.seen["built"] = data.labels
            return build(networks, data, *rest)

        def reducing(tensor, *args, **kwargs):
            if sampling:
                sizes.add(tensor.numel())
            return reduce(tensor, *args, **kwargs)

        def watch(progress):
            nonlocal sampling
            sampling = progress.phase == "sampling" and progress.done < progress.total
            looks.append(progress.done)
            if progress.done == progress.total:
                snapshot = progress.look()
                self.seen["snapshot"] = [snapshot.deviance, snapshot.beta.tolist()]
                others = [os.sched_getscheduler(int(one)) for one in os.listdir("/proc/self/task")]
                self.seen["policies"] = [policy, os.sched_getscheduler(0), others]

        sampling, Design.build, torch.distributed.all_reduce = False, building, reducing
        self.fit("mcmc", callbacks=[watch], **LONG)
        self.seen |= {"callbacks": looks, "exchanged": sorted(sizes)}
        self.fit("svi", **SVI)
        self.fit("unbroken")
        for name, prior in TRACED.items():
            self.fit(name, torchrem.Model(FORMULA, "ordinal", prior=prior), chains=4, draws=150)
        for pooling in ("none", "complete"):
            self.fit(pooling, torchrem.Model(FORMULA, "ordinal", pooling), chains=8, draws=60)

    def training(self):
        """Rank 0 looks at every epoch. Then the ranks train a memory in a loop of their own."""
        watch = [lambda progress: progress.phase == "learning" and progress.look()]
        self.fit("trained", torchrem.Model(LEARNED), callbacks=watch, **TRAINING)
        module = torchrem.Model("memory(size=3) + pshift(AB-BA)").module(self.data)
        wrapped, events = DistributedDataParallel(module), []
        optimiser = torch.optim.SGD(wrapped.parameters(), 0.01)
        for batch in DataLoader(module.dataset(self.data, events=50), batch_size=None):
            events += batch.events.tolist()
            loss = module.penalty() / self.data.n_events - wrapped(batch).log_prob.mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        self.seen["own loop"] = events, [x.sum().item() for x in module.parameters()]

    def mistakes(self):
        def fail(progress):
            raise OSError("no room for the log")

        self.fit("nuts", method="nuts")
        self.fit("learned", torchrem.Model([Weighted()]))
        self.fit("too few", torchrem.Model(FORMULA), self.data.select(self.data.labels[0]))
        self.fit("one's setting", draws=-1 if self.rank else 5)
        self.fit("one's memory", make_model(max_memory_gb=1e-9 if self.rank else 1))
        self.fit("other data", data=self.data.head(50 + self.rank))
        self.fit("callback", callbacks=[fail])

        # Rank 1 draws other numbers for the population, as unlike hardware might.
        start = Randomness.__init__
        Randomness.__init__ = lambda own, seed, *rest: start(own, seed + self.rank, *rest)
        self.fit("drift")
        Randomness.__init__ = start

        # An error inside a step, which one rank catches and outlives.
        evaluate = Design.value_and_gradient
        Design.value_and_gradient = None if self.rank else evaluate
        self.fit("mid-step")
        Design.value_and_gradient = evaluate

    def interrupted(self):
        """Rank 1 alone has a full disk from its second save on, and Ctrl-C in its third."""
        write, saves = container.write, []

        def writing(path, kind, *rest):
            if self.rank and kind == "checkpoint":
                saves.append(path)
                if len(saves) == 3:
                    signal.raise_signal(signal.SIGINT)
                if len(saves) > 1:
                    raise OSError("No space left on device")
            write(path, kind, *rest)

        container.write = writing
        self.fit("interrupted", checkpoint=self.folder / "full", checkpoint_seconds=0)
        container.write = write

    def together(self):
        self.posteriors()
        self.training()
        self.mistakes()
        self.interrupted()
        self.tell("together")
        self.killed()

    def tell(self, job):
        (self.folder / f"{job}{self.rank}.json").write_text(json.dumps(self.seen))

    def killed(self):
        """Rank 1 dies where it would write its third checkpoint, which rank 0 does write."""
        write = container.write

        def writing(path, *rest):
            if self.rank and "-3-" in path.name:
                os.kill(os.getpid(), signal.SIGKILL)
            write(path, *rest)

        container.write = writing
        checkpoint = {"checkpoint": self.folder / "killed", "checkpoint_seconds": 0}
        make_model().fit(self.data, distributed=True, device="cpu", **checkpoint, **SHORT)

    def resumed(self):
        torch.distributed.init_process_group("gloo")  # as a user's own script might
        for name in ("killed", "full"):
            steps = []
            watch = [lambda progress, steps=steps: steps.append(progress.done)]
            self.fit(name, checkpoint=self.folder / name, resume=True, callbacks=watch)
            self.seen[f"{name} steps"] = steps
        torch.distributed.destroy_process_group()
        self.tell("resumed")


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchrem.TorchremWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
    getattr(Worker(Path(sys.argv[2])), sys.argv[1])()
