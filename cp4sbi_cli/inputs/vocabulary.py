"""What people call θ, x and draws: in datasets, in columns and in file names."""

import re
from pathlib import PurePath
from typing import Literal, TypeAlias

Kind: TypeAlias = Literal[
    "theta",
    "x",
    "draws",
    "reference_draws",
    "draws_log_prob",
    "theta_log_prob",
    "weights",
    "proposal_log_prob",
    "prior_log_prob",
    "near",
]
# One number for each row whose θ came from a proposal.
ROW_DENSITIES: tuple[Kind, ...] = ("proposal_log_prob", "prior_log_prob")
PROPOSED: tuple[Kind, ...] = (*ROW_DENSITIES, "near")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# All are spelled as `plain` leaves them.
ALIASES: dict[Kind, frozenset[str]] = {
    "theta": _words(
        "theta thetas θ parameters parameter params param pars trueparameters trueparams "
        "truetheta thetatrue thetao thetaobs thetafid priordraws priorsamples inferencevariables"
    ),
    "x": _words(
        "x xs data observation observations obs xo xobs observeddata observables simulations "
        "sims simdata summaries summary summarystats summaryvariables inferenceconditions"
    ),
    "draws": _words("draws samples posterior posteriordraws posteriorsamples"),
    "reference_draws": _words(
        "referencedraws reference referencesamples referenceposterior referenceposteriorsamples"
    ),
    "draws_log_prob": _words("drawslogprob drawslogprobs sampleslogprob sampleslogprobs"),
    "theta_log_prob": _words("thetalogprob thetalogprobs"),
    "proposal_log_prob": _words("proposallogprob proposallogprobs proposallogpdf logproposal"),
    "prior_log_prob": _words("priorlogprob priorlogprobs priorlogpdf"),
    "near": _words("near"),
}
NOUNS: dict[Kind, str] = {
    "theta": "θ",
    "x": "x",
    "draws": "stored draws",
    "reference_draws": "reference draws",
    "draws_log_prob": "log-densities of the draws",
    "theta_log_prob": "log-densities of θ",
    "weights": "weights",
    "proposal_log_prob": "log-densities of the proposal",
    "prior_log_prob": "log-densities of the prior",
    "near": "the observation that the rows were proposed for",
}
KEY_FLAGS: dict[Kind, str] = {
    "theta": "--theta-key",
    "x": "--x-key",
    "draws": "--draws-key",
    "reference_draws": "--reference-key",
}
# Draws too, where nothing else is. A name with one of these words may have an axis of walkers.
CHAINS = _words("chain chains flatchain flatsamples mcmc walkers emcee")
NAME_LISTS = ("names", "parameter_names", "param_names", "columns", "colnames")

_INDEXES = _words("index idx id row rowid rownames sim simid simulation simulationid unnamed0")
_DIAGNOSTICS = _words(
    "chain draw iteration logprob logp lp logprior loglikelihood logl loglike logposterior "
    "deltalogprobtarget"
)
_WEIGHTS = re.compile(r".*weights?(norm\w*)?|(log|ln)?(wg?ts?|iw|importance(ratios?)?)|l(og|n)?w")
_PLAIN_WEIGHTS = re.compile(
    r"(sample|importance|draws?|posterior)?((log|ln)?(weights?|wg?ts?)(norm\w*)?|l(og|n)?w)"
)
_TRUTHS = _words("true truth truths fid fiducial gt injection injections injected")
# What is written against "theta" or "x" in a file's name without a break, as in thetafid.npy.
_GLUED = "|".join(sorted(_TRUTHS | _words("obs o star real test train val valid cal calib")))
_JOINED = re.compile(rf"({_GLUED})?(thetas?|param(?:eter)?s?|x)({_GLUED})?")
_COLUMNS: dict[Kind, re.Pattern[str]] = {
    "theta": re.compile(r"(theta|θ|parameters?|params?)(\d+|[\W_].*)?", re.IGNORECASE),
    "x": re.compile(r"(x|data|obs|observations?|summary)(\d+|[\W_].*)?", re.IGNORECASE),
}
# The first word found decides: theta_obs.npy is θ, and posterior_theta.npy is draws.
_FILE_WORDS: tuple[tuple[Kind, frozenset[str]], ...] = (
    ("weights", _words("weight weights logw")),
    ("reference_draws", _words("reference ref")),
    ("draws", _words("draws posterior")),
    ("theta", _words("theta thetas θ parameter parameters param params pars")),
    ("x", ALIASES["x"]),
    ("draws", _words("samples") | CHAINS),
)


def plain(name: str) -> str:
    """A name without case or punctuation.

    >>> plain("X_obs")
    'xobs'
    """
    return re.sub(r"[\W_]", "", name.casefold())


def is_index(name: str) -> bool:
    """Whether a column of this name numbers the rows."""
    return plain(name) in _INDEXES or name in ("", "#", "...1")


def is_diagnostic(name: str) -> bool:
    """Whether a column of this name is a sampler's record and not a parameter."""
    return plain(name) in _DIAGNOSTICS or name.endswith("__")


def is_weight(name: str) -> bool:
    """Whether this is a name for weights, or for their logarithms."""
    return bool(_WEIGHTS.fullmatch(plain(name))) or is_plain_weight(name)


def may_be_weight(name: str) -> bool:
    """The same among draws, where a w that is not a parameter is their weight, as in pyABC."""
    return is_weight(name) or plain(name) == "w"


def is_plain_weight(name: str) -> bool:
    """Whether a name says "weights" and no more.

    >>> [is_plain_weight(name) for name in ("log_weights", "Weight", "birth_weight")]
    [True, True, False]
    """
    return bool(_PLAIN_WEIGHTS.fullmatch(plain(name)))


def is_logarithm(name: str) -> bool:
    """Whether weights of this name are logarithms.

    >>> [is_logarithm(name) for name in ("draws_log_weights", "logw", "catalog_weight")]
    [True, True, False]
    """
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    glued = is_plain_weight(name) and re.search("log|ln|lw", plain(name))
    return bool(glued) or any(re.fullmatch("(log|ln)(weights?)?", w.lower()) for w in words)


def is_other_logarithm(name: str) -> bool:
    """Whether a name says that its logarithms are negated, or not natural."""
    return bool(re.search("(neg|negative|minus)(log|ln)|log(2|10)", plain(name)))


def is_chain(name: str) -> bool:
    """Whether the name of a file or a dataset says that it is a sampler's chain."""
    return bool(CHAINS & set(re.findall(r"[^\W\d_]+", name.casefold())))


def is_truth(file: str) -> bool:
    """Whether a file's name says that it holds true values, though not of what."""
    return bool(_TRUTHS & set(_file_words(file)))


def column_kind(name: str) -> Kind | None:
    """Whether a column's name marks it as θ or x.

    >>> [column_kind(name) for name in ("Theta_1", "data_2", "xi")]
    ['theta', 'x', None]
    """
    return next((kind for kind, pattern in _COLUMNS.items() if pattern.fullmatch(name)), None)


def stem(file: str) -> str:
    """A file's name without its folder and endings."""
    return re.sub(r"(\.[A-Za-z]\w*){1,2}$", "", PurePath(file).name)


def file_kind(file: str) -> Kind | None:
    """What a file's name says that its one array is.

    >>> file_kind("run/train_theta_07.npy")
    'theta'
    """
    words = set(_file_words(file))
    for kind in ROW_DENSITIES:
        if any(alias in plain(stem(file)) for alias in ALIASES[kind]):
            return kind
    if {"log", "prob"} <= words or "logprob" in words:
        return "theta_log_prob" if "theta" in words else "draws_log_prob"
    if words == {"w"}:
        return "weights"
    if {"theta", "x"} <= words:
        return None
    if "x" in words and not words & _FILE_WORDS[0][1]:
        return "x"
    return next((kind for kind, marks in _FILE_WORDS if words & marks), None)


def file_tag(file: str) -> tuple[str, ...]:
    """What is left of a path once the words for its contents are gone; a pair shares it."""
    marks = _words("log prob logprob w").union(_TRUTHS, *(marks for _, marks in _FILE_WORDS))
    if file_kind(file) in ROW_DENSITIES:
        marks |= _words("proposal prior probs logprobs pdf logpdf")
    return (str(PurePath(file).parent), *(w for w in _file_words(file) if w not in marks))


def _file_words(file: str) -> list[str]:
    words: list[str] = []
    for word in re.findall(r"\d+|[^\W\d_]+", stem(file).casefold()):
        joined = None if word in ALIASES["x"] else _JOINED.fullmatch(word)
        words += filter(None, joined.groups()) if joined else [word]
    return words
