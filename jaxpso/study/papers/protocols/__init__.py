"""The five papers' experiments and claims, under the papers' own labels."""

from jaxpso.study.papers.protocols import acpso, alsqe, ncopso, rlpso, swpso

PAPERS = {
    "rlpso": rlpso.paper,
    "ncopso": ncopso.paper,
    "swpso": swpso.paper,
    "alsqe": alsqe.paper,
    "acpso": acpso.paper,
}
