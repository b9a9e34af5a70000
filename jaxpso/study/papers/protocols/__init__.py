"""The five papers' experiments and claims, under the papers' own labels."""

from jaxpso.study.papers.protocols import acpso, alsqe, ncopso, rlpso, swpso

PAPERS = {m.__name__.rpartition(".")[2]: m.paper for m in (rlpso, ncopso, swpso, alsqe, acpso)}
