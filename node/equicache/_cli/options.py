"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from equicache._inputs.traces.batch import DEMAND_FIELDS, TRACE_FIELDS, ReadOptions
from equicache._inputs.traces.log_format import LogFormat
from equicache._model.errors import InputError
from equicache._model.rules import CostUnit, name_problem

Inputs = Annotated[
    list[str],
    Argument(
        metavar="INPUT",
        help="A scenario (.toml), a trace, or one trace per node. - is standard input.",
    ),
]
Traces = Annotated[
    list[str],
    Argument(metavar="TRACE", help="A trace, or one trace per node. - is standard input."),
]
Nodes = Annotated[int | None, Option(metavar="N", help="Spread a trace over this many nodes.")]
Capacity = Annotated[
    str | None, Option(metavar="C", help="Each node's capacity: objects (50) or bytes (64MiB).")
]
Costs = Annotated[
    str | None,
    Option(metavar="L,R,O", help="A hit, a peer and the origin cost this; overrides the scenario."),
]
Seed = Annotated[
    int | None, Option(metavar="N", help="Draw from this seed; overrides the scenario.")
]
CostPer = Annotated[
    CostUnit | None, Option(help="What a cost is paid for; overrides the scenario.")
]
Pact = Annotated[
    bool, Option("--pact", help="Go on from the equilibrium to a placement that is better for all.")
]
Json = Annotated[
    str | None,
    Option("--json", metavar="PATH", help="Write the result as JSON; - is standard output."),
]
Html = Annotated[Path | None, Option("--html", metavar="PATH", help="Write a self-contained page.")]
WithHost = Annotated[
    bool, Option("--with-host", help="Put the logged host in front of each object.")
]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="FIELD=COLUMN",
        help="Name or number a column, such as object=3 or client=xff. FIELD= uses none.",
    ),
]
LogFormatText = Annotated[
    str | None,
    Option(metavar="TEXT", help="The layout, as an nginx log_format or an Apache LogFormat."),
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The text encoding, if it is not Unicode.")
]
BrokerUrl = Annotated[
    str, Option("--broker", metavar="URL", envvar="EQUICACHE_BROKER", help="mqtt:// or mqtts://")
]
CaFile = Annotated[
    str | None,
    Option(metavar="FILE", envvar="EQUICACHE_CA_FILE", help="Trust this CA for mqtts://."),
]
CertFile = Annotated[
    str | None,
    Option(metavar="FILE", envvar="EQUICACHE_CERT_FILE", help="A client certificate for mqtts://."),
]
KeyFile = Annotated[
    str | None, Option(metavar="FILE", envvar="EQUICACHE_KEY_FILE", help="That certificate's key.")
]
Group = Annotated[str, Option(metavar="NAME", envvar="EQUICACHE_GROUP", help="The group's name.")]


def setting(name: str, metavar: str, text: str) -> object:
    return Option(metavar=metavar, envvar=f"EQUICACHE_{name}", help=text)


def check_name(name: str, option: str) -> None:
    if problem := name_problem(name):
        raise InputError(f"{option} {name!r} {problem}")


def read_options(
    with_host: bool, columns: list[str] | None, log_format: str | None, encoding: str | None
) -> ReadOptions:
    chosen = {}
    for text in columns or ():
        field, equals, column = text.partition("=")
        if field not in (*TRACE_FIELDS, *DEMAND_FIELDS) or not equals:
            fields = ", ".join((*TRACE_FIELDS, *DEMAND_FIELDS))
            raise InputError(
                f"--column must look like FIELD=COLUMN, with one of {fields}; not {text!r}"
            )
        chosen[field] = column
    if log_format is not None:
        try:
            LogFormat(log_format)
        except ValueError as error:
            raise InputError(f"--log-format: {error}") from None
    return ReadOptions(with_host, encoding=encoding, log_format=log_format).over(chosen)
