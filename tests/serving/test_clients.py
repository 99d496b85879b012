"""The real clients, through nodes with `--upstreams`. Each test publishes packages of its own."""

import contextlib
import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import clients, tool
from support.campus import Campus, restart, start_node, started
from support.clients import CLIENTS, ClientError
from support.processes import Lab, eventually, free_port, listening
from support.standins import PASSWORD, USER
from support.standins.base import PAYLOAD_BYTES
from support.standins.npm import ABBREVIATED
from support.standins.oci import INDEX, MANIFEST
from support.web import get, raw

pytestmark = pytest.mark.slow

MOST_BYTES = 1.05  # times those of one direct fetch
HTPASSWD = f"{USER}:$2b$04$IHswJdCxgDIVyAw5L5Ro2O75yvxX4eHbON8sp2LO2yuANapF2vc2.\n"  # of PASSWORD
NUMBERS = itertools.count()

each_client = pytest.mark.parametrize("client", CLIENTS.values(), ids=CLIENTS)


@pytest.fixture(scope="module")
def campus(tmp_path_factory):
    with (
        contextlib.closing(Lab(tmp_path_factory.mktemp("campus"))) as lab,
        contextlib.closing(Campus(lab)) as campus,
    ):
        yield campus


@pytest.fixture(scope="module")
def stale(campus):
    """A node without a broker, at which everything that can change is stale at once."""
    return started(start_node(campus.lab, "stale", campus.tables(rules=[{"ttl": 0}])))


@pytest.fixture
def name():
    return f"demo{next(NUMBERS):03}"


def at_once(function, arguments):
    with ThreadPoolExecutor(len(arguments)) as pool:
        return list(pool.map(function, arguments))


@each_client
def test_two_nodes_cost_the_upstream_one_fetch(campus, client, name):
    direct, shared = campus.upstream_bytes(client, name)
    assert shared <= MOST_BYTES * direct


@each_client
def test_a_client_works_from_the_cache_while_the_upstream_fails(
    campus, stale, client, name, tmp_path
):
    standin = campus.standins[client.upstream]
    files = standin.publish(name)

    def fetch(node):
        return client.fetch(tmp_path, node.url(client.upstream), name)

    assert at_once(fetch, [campus.a, stale]) == [files, files]
    for failure in ("down", "429"):
        with standin.failing(failure):
            assert at_once(fetch, [campus.a, stale]) == [files, files], failure


def test_six_apt_clients_at_once_share_one_fetch(campus, name, tmp_path):
    archive = campus.standins["debian"]
    files = archive.publish(name)
    urls = [campus.a.url("debian")] * 6
    assert at_once(lambda url: clients.apt(tmp_path, url, name), urls) == [files] * 6
    assert len(archive.gets(f"/{name}/main/binary-amd64/by-hash/")) == 1
    assert len(archive.gets(f"/{name}_")) == 1


@pytest.mark.parametrize("as_proxy", [False, True], ids=["sources", "proxy"])
def test_apt_uses_two_archives_at_once(campus, as_proxy, name, tmp_path):
    archives = {upstream: campus.standins[upstream] for upstream in ("debian", "security")}
    files, sources = {}, {}
    for upstream, archive in archives.items():
        files |= archive.publish(f"{name}-{upstream}")
        sources[f"{name}-{upstream}"] = archive.url if as_proxy else campus.a.url(upstream)
    proxy = campus.a.url("") if as_proxy else "DIRECT"
    assert clients.apt_from(tmp_path, sources, proxy) == files
    with archives["debian"].failing("down"), archives["security"].failing("down"):
        assert clients.apt_from(tmp_path, sources, proxy) == files


def test_two_mirrors_share_packages_but_not_their_release_files(campus, name, tmp_path):
    files = campus.standins["mirrored"].publish(name)
    assert clients.apt(tmp_path, campus.a.url("mirrored"), name) == files
    campus.told()
    assert clients.apt(tmp_path, campus.b.url("b-mirrored"), name) == files
    assert [seen.path for seen in campus.mirror.gets(name)] == [f"/debian/dists/{name}/InRelease"]


def test_a_uv_lock_file_is_still_valid_after_a_restart(campus, lab, name, tmp_path):
    node = started(start_node(lab, "alone", campus.tables()))
    files, url = campus.standins["python"].publish(name), node.url("python")
    lock = clients.uv_lock(tmp_path, url, name)
    links = re.findall(r'url = "(.+?)"', lock)
    assert len(links) == len(files) and all(link.startswith(f"{url}/") for link in links)
    restart(node)
    assert clients.uv_sync(tmp_path, url, name, lock) == files


def test_uv_installs_in_an_outage_what_only_pip_has_fetched(campus, name, tmp_path):
    """The two accept the same forms of a page, but spell `Accept` and `Accept-Encoding` apart."""
    index, url = campus.standins["python"], campus.a.url("python")
    files = index.publish(name)
    assert clients.pip(tmp_path, url, name) == files
    with index.failing("down"):
        assert clients.uv(tmp_path, url, name) == files


def test_both_forms_of_an_npm_document_are_kept_apart(campus, name):
    campus.standins["npm"].publish(name)
    for form in (ABBREVIATED, "application/json") * 2:
        reply = get(campus.a, f"/npm/@campus%2f{name}-part", Accept=form)
        assert reply.headers["Content-Type"] == form
        assert f'"{campus.a.url("npm")}/@campus/'.encode() in reply.body


def test_micromamba_takes_the_node_as_its_channel_alias(campus, name, tmp_path):
    files = campus.standins["conda"].publish(name)
    assert clients.micromamba(tmp_path, campus.a.url("conda"), name, by_alias=True) == files


@pytest.mark.parametrize("label", ["pip", "uv", "skopeo", "hf_hub_download", "snapshot_download"])
def test_what_is_private_reaches_its_owner_and_nobody_else(campus, label, name, tmp_path):
    client = CLIENTS[label]
    standin, url = campus.standins[client.upstream], campus.a.url(client.upstream)
    files = standin.publish_private(name)
    assert client.fetch(tmp_path, url, name, password=PASSWORD) == files

    def is_refused(password):
        with pytest.raises(ClientError):
            client.fetch(tmp_path, url, name, password=password)

    at_once(is_refused, [None, "wrong"])


def test_a_private_file_is_not_served_to_one_who_knows_its_address(campus, name, tmp_path):
    index, registry, hub = (campus.standins[each] for each in ("python", "images", "models"))
    for standin in (index, registry, hub):
        standin.publish_private(name)
    clients.uv(tmp_path, campus.a.url("python"), name, password=PASSWORD)
    clients.skopeo(tmp_path, campus.a.url("images"), name, password=PASSWORD)
    clients.hub_files(tmp_path, campus.a.url("models"), name, password=PASSWORD)
    registry.publish(f"{name}-public")
    campus.told()
    wheel, layer = index.gets(f"/{name}-1.0")[0].path, registry.layer_digest(f"{name}-top")
    for node, prefix in ((campus.a, ""), (campus.b, "b-")):
        for target in (
            f"/{prefix}python{wheel}",
            f"/v2/{prefix}images/team/{name}/blobs/sha256:{layer}",
            f"/v2/{prefix}images/team/{name}-public/blobs/sha256:{layer}",
            f"/{prefix}models/team/{name}/resolve/main/weights.bin",
        ):
            assert get(node, target).status in (401, 404), target


@pytest.mark.parametrize("label", ["skopeo", "snapshot_download"])
def test_a_user_who_is_logged_in_gets_public_files_from_the_cache(campus, label, name, tmp_path):
    client = CLIENTS[label]
    standin, url = campus.standins[client.upstream], campus.a.url(client.upstream)
    files = standin.publish(name)
    assert client.fetch(tmp_path, url, name, password=PASSWORD) == files
    before = standin.sent
    assert client.fetch(tmp_path, url, name, password=PASSWORD) == files
    assert standin.sent - before < PAYLOAD_BYTES / 100


def test_a_new_commit_is_seen_and_costs_only_its_new_files(campus, name, tmp_path):
    hub, url = campus.standins["models"], campus.a.url("models")
    hub.publish(name)
    clients.hub_snapshot(tmp_path, url, name)
    files, before = hub.publish(name, version=2), hub.sent
    assert clients.hub_snapshot(tmp_path, url, name) == files
    assert hub.sent - before <= MOST_BYTES * PAYLOAD_BYTES


def test_a_model_is_fetched_once_by_branch_and_by_commit(campus, name, tmp_path):
    hub = campus.standins["models"]
    files = hub.publish(name)
    assert clients.hub_files(tmp_path, campus.a.url("models"), name) == files
    campus.told()
    before = hub.sent
    assert clients.hub_snapshot(tmp_path, campus.b.url("b-models"), name) == files
    assert hub.sent - before < PAYLOAD_BYTES / 100


def test_a_stale_file_of_a_branch_follows_a_new_commit(campus, stale, name, tmp_path):
    for version in (1, 2):
        files = campus.standins["models"].publish(name, version)
        assert clients.hub_files(tmp_path, stale.url("models"), name) == files


@pytest.mark.parametrize("path", ["/images", ""], ids=["named", "first"])
def test_skopeo_uses_the_node_as_a_mirror(campus, path, name, tmp_path):
    registry, mirror = campus.standins["images"], f"http://127.0.0.1:{campus.a.port}{path}"
    files = registry.publish(name)
    assert clients.skopeo(tmp_path, registry.url, name, mirror=mirror) == files
    with registry.failing("down"):
        assert clients.skopeo(tmp_path, registry.url, name, mirror=mirror) == files


def test_a_tag_is_served_in_an_outage_whatever_the_order_of_accept(campus, name):
    """Docker sends a line for each type that it accepts, in a new order each time."""
    registry, types = campus.standins["images"], [INDEX, MANIFEST]
    registry.publish(name)

    def status(accepted):
        lines = [f"HEAD /v2/images/team/{name}/manifests/latest HTTP/1.1", "Host: node"]
        lines += [f"Accept: {media_type}" for media_type in accepted]
        return raw(campus.a, "\r\n".join([*lines, "Connection: close", "", ""])).split()[1]

    assert status(types) == b"200"
    with registry.failing("429"):
        assert status(reversed(types)) == b"200"


def test_a_layer_in_two_repositories_is_fetched_once(campus, name, tmp_path):
    registry, shared = campus.standins["images"], f"{name}-base"
    urls = [campus.a.url("images"), campus.a.url("images"), campus.b.url("b-images")]
    for number, url in enumerate(urls):
        image = f"{name}-{number}"
        files = registry.publish(image, layers=[shared, image])
        assert clients.skopeo(tmp_path, url, image) == files
        campus.told()
    assert len(registry.gets(f"/storage/{registry.layer_digest(shared)}")) == 1


def test_a_moved_tag_is_seen_at_both_nodes(campus, name, tmp_path):
    for layer in (f"{name}-old", f"{name}-new"):
        files = campus.standins["images"].publish(name, layers=[layer])
        assert clients.skopeo(tmp_path, campus.a.url("images"), name) == files
        assert clients.skopeo(tmp_path, campus.b.url("b-images"), name) == files


def test_a_wrong_layer_fails_one_pull_and_is_not_kept(campus, name, tmp_path):
    registry, url = campus.standins["images"], campus.a.url("images")
    files, digest = registry.publish(name), registry.layer_digest(f"{name}-top")
    right = registry.storage.bodies[digest]
    registry.storage.bodies[digest] = right[:1000] + bytes(1000) + right[2000:]
    with pytest.raises(ClientError):
        clients.skopeo(tmp_path, url, name)
    registry.storage.bodies[digest] = right
    assert clients.skopeo(tmp_path, url, name) == files
    assert clients.skopeo(tmp_path, campus.b.url("b-images"), name) == files


def docker_registry(lab, source, name, htpasswd=None):
    """Start the reference registry and a node in front of it. Push an image from a stand-in."""
    port, config = free_port(), lab.folder / "registry.yml"
    settings = [
        "version: 0.1",
        f"storage: {{filesystem: {{rootdirectory: {lab.folder / 'registry'}}}}}",
        f"http: {{addr: '127.0.0.1:{port}'}}",
    ]
    if htpasswd:
        (lab.folder / "htpasswd").write_text(htpasswd)
        settings.append(f"auth: {{htpasswd: {{realm: campus, path: {lab.folder / 'htpasswd'}}}}}")
    config.write_text("\n".join(settings))
    registry = lab.spawn(tool("docker-registry"), "serve", config, env={})
    url = f"http://127.0.0.1:{port}"
    node = start_node(lab, "alone", {"real": {"kind": "oci", "url": url}})
    eventually(lambda: listening(port), "the registry's start")
    clients.skopeo_copy(
        clients.Home(lab.folder),
        "--all",
        "--src-tls-verify=false",
        "--dest-tls-verify=false",
        f"--dest-creds={USER}:{PASSWORD}",
        f"docker://{clients.image_name(source.url, name)}",
        f"docker://{clients.image_name(url, name)}",
    )
    return registry, started(node).url("real")


def test_skopeo_pulls_from_docker_registry_and_then_without_it(campus, lab, name, tmp_path):
    files = campus.standins["images"].publish(name)
    registry, url = docker_registry(lab, campus.standins["images"], name)
    assert clients.skopeo(tmp_path, url, name) == files
    registry.stop()
    assert clients.skopeo(tmp_path, url, name) == files


def test_docker_registry_with_passwords_serves_only_its_users(campus, lab, name, tmp_path):
    files = campus.standins["images"].publish(name)
    registry, url = docker_registry(lab, campus.standins["images"], name, HTPASSWD)
    assert clients.skopeo(tmp_path, url, name, password=PASSWORD) == files
    for password in (None, "wrong"):
        with pytest.raises(ClientError, match=r"(?i)unauthorized|authentication required"):
            clients.skopeo(tmp_path, url, name, password=password)
    registry.stop()
    with pytest.raises(ClientError):
        clients.skopeo(tmp_path, url, name, password=PASSWORD)
