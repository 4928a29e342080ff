"""Train a linear-chain CRF part-of-speech tagger with jqn and with python-crfsuite.

    python -m bench.speed.crf path/to/words_and_tags.tsv

The file holds the FORM and UPOS columns of a treebank, such as the one at
https://github.com/UniversalDependencies/UD_English-PUD.

Every fifth sentence is held out. Both minimise the negative log-likelihood plus L2·‖w‖² or
L1·‖w‖₁, with a weight for each (attribute, tag) and (tag, tag) pair seen in training. Each runs to
convergence, and is then timed for as many iterations as it took to come within 1e-6 of the lower
of the two objectives.
"""

import argparse
import functools
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pycrfsuite
from jax import Array, lax

import jqn
from bench.problems import treebank
from bench.problems.treebank import Sentence
from bench.tools.timing import best_seconds

PENALTIES = {"L2": 0.1, "L1": 0.1}
MEMORY = 10
MAXITER = 3000
ACCURACY = 1e-6
_BUCKETS = 4  # Sentences are padded only to the longest of those of like length.


class Bucket(NamedTuple):
    """Sentences side by side: the axes are (position, sentence)."""

    words: Any  # indices into the corpus
    present: Any


class Corpus(NamedTuple):
    attributes: Any  # (word, kind): indices into the vocabulary; 0 for an unknown attribute
    buckets: list[Bucket]


class Model:
    """The features that the training sentences hold, with how often each occurs."""

    def __init__(self, sentences: list[Sentence]) -> None:
        self.tags = sorted({tag for sentence in sentences for tag in sentence.tags})
        seen = sorted({name for names in _word_attributes(sentences) for name in names})
        self.vocabulary = {name: index for index, name in enumerate(seen, 1)}
        paths = [np.array([self.tags.index(tag) for tag in s.tags]) for s in sentences]
        # One table: a row for each attribute, and then one for each preceding tag.
        self.first_tag_row = len(seen) + 1
        counts = np.zeros((self.first_tag_row + len(self.tags), len(self.tags)))
        np.add.at(counts, (self.encode(sentences).attributes, np.concatenate(paths)[:, None]), 1)
        for path in paths:
            np.add.at(counts, (self.first_tag_row + path[:-1], path[1:]), 1)
        self.shape, self.features = counts.shape, np.flatnonzero(counts)
        self.counts = counts.ravel()[self.features]

    def encode(self, sentences: list[Sentence]) -> Corpus:
        rows = [[self.vocabulary.get(a, 0) for a in names] for names in _word_attributes(sentences)]
        lengths = np.array([len(sentence.words) for sentence in sentences])
        starts, buckets = np.cumsum(lengths) - lengths, []
        for members in np.array_split(np.argsort(lengths), min(_BUCKETS, len(sentences))):
            positions = np.arange(lengths[members].max())[:, None]
            present = positions < lengths[members]
            buckets.append(Bucket(np.where(present, starts[members] + positions, 0), present))
        return Corpus(np.array(rows), buckets)

    def scores(self, weights: Array, corpus: Corpus) -> tuple[Array, Array]:
        """Of each tag for each word, and of each pair of tags in a row."""
        table = jnp.zeros(np.prod(self.shape)).at[self.features].set(weights).reshape(self.shape)
        columns = [table[kind] for kind in corpus.attributes.T]
        return sum(columns[1:], columns[0]), table[self.first_tag_row :]

    def loss(self, weights: Array, corpus: Corpus) -> Array:
        """The negative log-likelihood, by the forward algorithm with rescaling."""
        emissions, transitions = self.scores(weights, corpus)
        shifts = lax.stop_gradient(emissions.max(1))
        factors, moves = jnp.exp(emissions - shifts[:, None]), jnp.exp(transitions)

        def forward(prior: Array, factor: Array) -> tuple[Array, Array]:
            mass = jnp.sum(prior * factor, axis=1)
            return prior * factor / mass[:, None] @ moves, mass

        log_partition = shifts.sum()
        for words, present in corpus.buckets:
            _, masses = lax.scan(forward, jnp.ones_like(factors[words[0]]), factors[words])
            log_partition += jnp.sum(jnp.where(present, jnp.log(masses), 0))
        return log_partition - weights @ self.counts

    def tag(self, emissions: np.ndarray, transitions: np.ndarray) -> list[str]:
        """Viterbi's best path."""
        best, pointers = emissions[0], []
        for emission in emissions[1:]:
            candidates = best[:, None] + transitions
            pointers.append(candidates.argmax(0))
            best = candidates.max(0) + emission
        path = [best.argmax()]
        for pointer in reversed(pointers):
            path.append(pointer[path[-1]])
        return [self.tags[index] for index in reversed(path)]

    def predict(self, weights: Array, sentences: list[Sentence]) -> list[list[str]]:
        emissions, transitions = map(np.asarray, self.scores(weights, self.encode(sentences)))
        ends = np.cumsum([len(sentence.words) for sentence in sentences])[:-1]
        return [self.tag(part, transitions) for part in np.split(emissions, ends)]


def _word_attributes(sentences: list[Sentence]) -> list[list[str]]:
    return [names for sentence in sentences for names in treebank.attributes(sentence.words)]


class Trained(NamedTuple):
    objectives: np.ndarray  # after each iteration
    predictions: list[list[str]]
    nonzero: int
    train: Any  # trains again, for a given number of iterations
    compile_seconds: float | None = None


def with_jqn(penalty: str, training: list[Sentence], held_out: list[Sentence]) -> Trained:
    model, strength = Model(training), PENALTIES[penalty]
    corpus, x0 = jax.device_put(model.encode(training)), jnp.zeros(len(model.features))

    def solve(corpus: Corpus, **options: Any) -> jqn.Result:
        options |= {"memory": MEMORY, "gtol": 1e-4}
        if penalty == "L1":
            return jqn.owlqn.run(model.loss, x0, (corpus,), l1=strength, **options)
        return jqn.lbfgs.run(lambda w: model.loss(w, corpus) + strength * (w @ w), x0, **options)

    result = solve(corpus, maxiter=MAXITER, trace=True)
    assert result.trace is not None
    began = time.perf_counter()
    train = (
        jax.jit(lambda corpus, maxiter: solve(corpus, maxiter=maxiter).x).lower(corpus, 1).compile()
    )
    seconds = time.perf_counter() - began
    return Trained(
        np.asarray(result.trace.fun[1 : result.nit + 1]),
        model.predict(result.x, held_out),
        int(np.count_nonzero(result.x)),
        functools.partial(train, corpus),
        seconds,
    )


def with_crfsuite(penalty: str, training: list[Sentence], held_out: list[Sentence]) -> Trained:
    trainer = pycrfsuite.Trainer("lbfgs", verbose=False)
    for sentence in training:
        trainer.append(treebank.attributes(sentence.words), sentence.tags)
    strengths = {"c1": 0.0, "c2": 0.0, "c" + penalty[1]: PENALTIES[penalty]}
    trainer.set_params(strengths | {"num_memories": MEMORY, "epsilon": 1e-7, "delta": 1e-10})

    def train(maxiter: int, path: str = "") -> None:
        trainer.set("max_iterations", maxiter)
        trainer.train(path)

    tagger = pycrfsuite.Tagger()
    with tempfile.TemporaryDirectory() as folder:
        train(MAXITER, f"{folder}/model")
        tagger.open(f"{folder}/model")
        predictions = [tagger.tag(treebank.attributes(sentence.words)) for sentence in held_out]
    log = trainer.logparser.iterations
    objectives = np.array([entry["loss"] for entry in log])
    return Trained(objectives, predictions, log[-1]["active_features"], train)


def report(penalty: str, training: list[Sentence], held_out: list[Sentence]) -> None:
    entrants = {"jqn": with_jqn, "crfsuite": with_crfsuite}
    runs = {name: train(penalty, training, held_out) for name, train in entrants.items()}
    target = min(run.objectives[-1] for run in runs.values()) * (1 + ACCURACY)
    needed = {
        name: min(1 + int(np.sum(run.objectives > target)), len(run.objectives))
        for name, run in runs.items()
    }
    seconds = best_seconds({n: functools.partial(runs[n].train, needed[n]) for n in runs})
    truth = np.concatenate([sentence.tags for sentence in held_out])
    for name, run in runs.items():
        compiled = "" if run.compile_seconds is None else f"{run.compile_seconds:.1f}"
        print(
            f"| {penalty} | {name} | {run.objectives[-1]:.5f} | {run.nonzero:,} "
            f"| {np.mean(np.concatenate(run.predictions) == truth):.2%} | {needed[name]} "
            f"| {seconds[name]:.2f} | {compiled} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a word and a tag a line; blank between sentences")
    try:
        sentences = treebank.read(parser.parse_args().path)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if len(sentences) < 5:
        parser.error(
            f"the file has {len(sentences)} sentences: give 5 or more, apart by blank lines"
        )
    jax.config.update("jax_enable_x64", True)

    held_out = sentences[4::5]
    training = [sentence for index, sentence in enumerate(sentences) if index % 5 != 4]
    print(f"{len(training)} sentences for training, {len(held_out)} held out\n")
    columns = (
        "penalty | trainer | objective | nonzero | accuracy | iterations | time, s | compile, s"
    )
    print(f"| {columns} |\n" + "| --- " * 8 + "|")
    for penalty in PENALTIES:
        report(penalty, training, held_out)


if __name__ == "__main__":
    main()
