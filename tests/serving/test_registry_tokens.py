"""A registry's tokens, which the node gets itself, and the node's own login."""

import base64
import json
from urllib.parse import parse_qs, urlsplit

import pytest

from support.sites import digest, shared_sites, why
from support.web import get

PASSWORD = "Basic " + base64.b64encode(b"owner:secret").decode()


class Routes(dict):
    """Gives every target to one function."""

    def __init__(self, function):
        self.function = function

    def get(self, target, default):
        return self.function


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """`home` is the registry and `cdn` its token service. A name with `private` needs PASSWORD."""

    def registry(request):
        repository = request.target.split("/")[2]
        if request.headers.get("Authorization") == f"Bearer {s.generation} {repository}":
            return request.reply(b"content", Cache_Control=None, ETag='"1"')
        service = s.stranger if repository == "elsewhere" else s.cdn
        challenge = (
            f'Bearer realm="{service.url}/token",service="r",scope="repository:{repository}:pull,x"'
        )
        return request.reply(b"", 401, WWW_Authenticate=challenge)

    def token_service(request):
        repository = parse_qs(urlsplit(request.target).query)["scope"][0].split(":")[1]
        if repository in s.faults:
            return request.reply(*s.faults[repository])
        allowed = "private" not in repository or request.headers.get("Authorization") == PASSWORD
        token = f"{s.generation} {repository if allowed else 'nothing'}"
        return request.reply(json.dumps({"access_token": token, "expires_in": 300}).encode())

    with shared_sites(tmp_path_factory) as s:
        s.generation, s.faults = 1, {}
        s.home.routes, s.cdn.routes = Routes(registry), Routes(token_service)
        s.front = s.node("a", s.table("hub", "oci"))
        yield s


def log_in(node, **headers):
    """Do as Docker does, and return the Authorization for later requests."""
    challenge = get(node, "/v2/")
    assert challenge.status == 401
    realm = challenge.headers["WWW-Authenticate"].split('"')[1]
    token = json.loads(get(node, realm.removeprefix(node.url) + "?scope=x", **headers).body)[
        "token"
    ]
    assert get(node, "/v2/", Authorization=f"Bearer {token}").status == 200
    return f"Bearer {token}"


def tokens_asked(s, repository):
    return [headers for _, target, headers in s.cdn.seen if f"%3A{repository}%3A" in target]


def test_one_anonymous_token_serves_a_repository_until_it_is_refused(shared):
    s = shared
    for tag in "abc":
        assert get(s.front, f"/v2/hub/one/manifests/{tag}").body == b"content"
    assert len(tokens_asked(s, "one")) == 1
    s.generation += 1
    assert get(s.front, "/v2/one/manifests/d", Authorization=log_in(s.front)).body == b"content"
    assert len(tokens_asked(s, "one")) == 2


def test_a_password_stays_at_the_node_for_a_public_image(shared):
    s, blob = shared, f"/v2/hub/two/blobs/{digest(b'content')}"
    login = log_in(s.front, Authorization=PASSWORD)
    assert [get(s.front, blob, Authorization=login).source for _ in "12"] == ["origin", "local"]
    assert [headers["Authorization"] for headers in tokens_asked(s, "two")] == [None]


def test_a_private_image_goes_to_its_owner_alone(shared):
    s, manifest = shared, "/v2/hub/private/manifests/1"
    for login in (log_in(s.front, Authorization=PASSWORD), f"Bearer {s.generation} private"):
        own = get(s.front, manifest, Authorization=login)
        assert (own.body, why(own)) == (b"content", "credentials")
        for other in ({}, {"Authorization": log_in(s.front)}):
            refused = get(s.front, manifest, **other)
            assert refused.status == 401 and s.cdn.url in refused.headers["WWW-Authenticate"]


def test_an_owners_token_is_not_remembered_for_others(shared):
    s, manifest = shared, "/v2/private-3/manifests/1"
    assert get(s.front, manifest, Authorization=log_in(s.front, Authorization=PASSWORD)).body
    assert get(s.front, "/v2/private-3/manifests/2").status == 401


def test_a_password_that_was_meant_for_the_registry_goes_to_no_token_service(shared):
    assert get(shared.front, "/v2/private-2/manifests/1", Authorization=PASSWORD).status == 401
    assert {headers["Authorization"] for headers in tokens_asked(shared, "private-2")} == {None}


def test_an_unlisted_token_service_is_named_and_not_contacted(shared):
    s, login = shared, log_in(shared.front, Authorization=PASSWORD)
    assert get(s.front, "/v2/elsewhere/manifests/1", Authorization=login).status == 401
    assert s.stranger.seen == [] and f"its token service leads to {s.stranger.url}" in s.front.log


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ((b"", 429), 429),
        ((b"", 503), 503),
        ((b"<html>",), 502),
        ((b'{"token": "a\\r\\nX: y"}',), 502),
        ((b'{"token": "%s"}' % (b"a" * 70_000),), 502),
    ],
    ids=["429", "503", "not JSON", "two lines", "too long"],
)
def test_a_tag_that_was_only_asked_by_head_outlasts_the_token_service(shared, fault, status):
    s, name = shared, shared.path()[1:]
    assert get(s.front, f"/v2/{name}/manifests/1", "HEAD").status == 200
    s.generation += 1
    s.faults[name] = fault
    assert get(s.front, f"/v2/{name}/manifests/2").status == status
    for method in ("HEAD", "GET"):
        assert get(s.front, f"/v2/{name}/manifests/1", method).source == "stale-if-error"
