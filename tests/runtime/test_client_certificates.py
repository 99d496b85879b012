"""The recipe of docs/security.md in which a certificate's name is the account."""

import os

from support import ROOT
from support.certificates import certificate
from support.processes import cli, eventually, settled


def test_a_certificate_is_the_account_and_each_mistake_is_named(lab):
    ca = certificate(lab.folder, "ca")
    own = {name: certificate(lab.folder, name, ca=ca) for name in ("operator", "north")}
    served = certificate(lab.folder, "broker", host="IP:127.0.0.1", ca=ca)
    settings = (
        f"certfile {served[0]}\nkeyfile {served[1]}\ncafile {ca[0]}\n"
        f"require_certificate true\nuse_identity_as_username true\nacl_file {ROOT / 'broker/acl'}"
    )
    plain = lab.broker("mosquitto", settings).url
    url, scenario = plain.replace("mqtt", "mqtts"), lab.scenario("")

    def files(pair):
        return ["--ca-file", ca[0], "--cert-file", pair[0], "--key-file", pair[1]]

    variables = dict(zip(("CA", "CERT", "KEY"), (ca[0], *own["north"]), strict=True))
    env = os.environ | {f"EQUICACHE_{name}_FILE": str(path) for name, path in variables.items()}
    lab.node("north", scenario, url, "--capacity", 1, env=env)
    impostor = lab.node("south", scenario, url, "--capacity", 1, *files(own["north"]))
    eventually(lambda: "does not return our heartbeats" in impostor.log)
    assert settled(url, ["north"], *files(own["operator"]))["settled"]
    for address, options, status, complaint in [
        (url, ["--ca-file", ca[0]], 3, "it asks for a client certificate"),
        (
            url,
            files(certificate(lab.folder, "stranger")),
            3,
            "does not accept the client certificate",
        ),
        (plain, [], 3, "the port speaks TLS: write mqtts://"),
        (url, files((own["north"][0], own["operator"][1])), 2, "this is not the key of"),
    ]:
        assert complaint in cli("status", "--broker", address, *options, check=status).stderr
