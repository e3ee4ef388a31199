"""Blocks as HTML: a fragment for a notebook, or a page that needs no other file or network."""

from collections.abc import Sequence
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined

from cp4sbi_cli.reports.blocks import Block


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    source: str  # a data URI
    wide: bool = False


@dataclass(frozen=True)
class Gallery:
    pictures: Sequence[Picture]


def as_html(blocks: Sequence[Block]) -> str:
    return _render("blocks.html.jinja", blocks=blocks)


def as_page(title: str, blocks: Sequence[Block | Gallery]) -> str:
    return _render("page.html.jinja", title=title, blocks=blocks)


def _render(template: str, **values: object) -> str:
    environment = Environment(
        loader=PackageLoader("cp4sbi_cli.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.get_template(template).render(values)
