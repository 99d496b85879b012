"""A private CA without keyUsage, which Python refuses from 3.13 on."""

import os
import ssl
import subprocess

import pytest

from support import CASES, tool
from support.certificates import certificate
from support.processes import COMMAND, cli, eventually, free_port, listening
from support.web import Origin, get

ADVICE = ("a CA certificate without keyUsage", "-addext keyUsage=critical,keyCertSign")
AS_IN_3_13 = """
import ssl

def strict(*given, _create=ssl.create_default_context, **more):
    context = _create(*given, **more)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context

ssl.create_default_context = strict
"""


@pytest.fixture
def strict(tmp_path):
    """An environment in which any Python checks as 3.13 does."""
    if ssl.create_default_context().verify_flags & ssl.VERIFY_X509_STRICT:
        return dict(os.environ)
    (tmp_path / "sitecustomize.py").write_text(AS_IN_3_13)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


def issue_ca(folder, *options):
    ca = folder / "ca.crt", folder / "ca.key"
    if not ca[1].exists():
        certificate(folder, "ca")
    command = ["req", "-x509", "-key", ca[1], "-out", ca[0], "-subj", "/CN=ca", *options]
    subprocess.run([tool("openssl"), *command], check=True, capture_output=True)
    return ca


def test_the_brokers_ca_is_explained_and_the_remedy_works(lab, strict):
    ca = issue_ca(lab.folder)
    own, key = certificate(lab.folder, "broker", host="IP:127.0.0.1", ca=ca)
    broker = lab.broker("mosquitto", f"allow_anonymous true\ncertfile {own}\nkeyfile {key}")
    run = ["run", CASES / "two-nodes.toml", "--broker", broker.url.replace("mqtt", "mqtts")]
    env = strict | {"EQUICACHE_CA_FILE": str(ca[0])}
    error = cli(*run, check=3, env=env).stderr
    assert all(part in error for part in (*ADVICE, "--ca-file")), error
    issue_ca(lab.folder, "-addext", "keyUsage=critical,keyCertSign")
    cli(*run, env=env)


@pytest.mark.parametrize("option", ["--origin-ca-file", "ca_file"])
def test_an_origins_ca_is_explained(lab, strict, request, option):
    ca, context = issue_ca(lab.folder), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate(lab.folder, "origin", host="IP:127.0.0.1", ca=ca))
    origin = Origin(context)
    request.addfinalizer(origin.server_close)
    request.addfinalizer(origin.shutdown)
    url, port = origin.url.replace("http", "https"), free_port()
    source = ["--origin", url, option, ca[0]]
    if option == "ca_file":
        source = ["--upstreams", lab.scenario(f'[files]\nurl = "{url}"\nca_file = "{ca[0]}"')]
    listen = ["--listen", f"127.0.0.1:{port}"]
    node = lab.spawn(*COMMAND, "node", "a", "--capacity", "1MiB", *listen, *source, env=strict)
    node.port = port
    eventually(lambda: listening(port))
    assert get(node, "/files/a").status == 502
    assert all(part in node.log for part in (*ADVICE, option)), node.log
