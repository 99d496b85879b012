"""The real clients, each run with an empty cache and none of this machine's settings.

A client takes a folder, the URL of a stand-in or of an upstream at a node, and the name that was
published. It returns the digest of each file that it ended up with, as `publish` does.
The clients of a `FileServer` take one of its files in place of the name, and return one digest.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from support import missing, tool
from support.processes import PATIENCE_S
from support.standins import USER
from support.standins.apt import keyring
from support.standins.base import sha256
from support.standins.files import BUCKET


class ClientError(Exception):
    """A client ended with an error. The message has all that it printed."""


class Home:
    """A new home directory, in which commands run with only the variables that are named."""

    def __init__(self, folder, **variables):
        self.path = Path(tempfile.mkdtemp(prefix="client-", dir=folder))
        self.out = self.path / "out"
        self.out.mkdir()
        self._variables = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.path),
            "TMPDIR": str(self.path),
            "LANG": "C.UTF-8",
        } | variables

    def write(self, name, content):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def run(self, *command, **variables):
        done = subprocess.run(
            [*map(str, command)],
            cwd=self.out,
            env=self._variables | {name: str(value) for name, value in variables.items()},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE_S,
        )
        if done.returncode:
            raise ClientError(f"{command[0]} ended with {done.returncode}:\n{done.stdout}")
        return done.stdout

    def downloaded(self, pattern="*.bin"):
        files = [path for path in self.out.rglob(pattern) if path.is_file()]
        return {path.name: sha256(path.read_bytes()) for path in files}


def _module(name):
    """Return the interpreter, if it has this module."""
    return sys.executable if importlib.util.find_spec(name) else missing(f"{name} is not installed")


def _index_url(url, password):
    credentials = f"{USER}:{password}@" if password else ""
    return url.replace("://", f"://{credentials}") + "/simple"


def apt(folder, url, name, **options):
    return apt_from(folder, {name: url}, **options)


def apt_from(folder, sources, proxy="DIRECT"):
    """Update, and download each package from its archive. `sources` has their URLs by name."""
    apt_get, home = tool("apt-get"), Home(folder)
    key = home.write("archive.gpg", keyring())
    lines = [f"deb [signed-by={key}] {url} {name} main\n" for name, url in sources.items()]
    home.write("etc/apt/sources.list", "".join(lines))
    for path in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt", "var/cache/apt"):
        (home.path / path).mkdir(parents=True)
    settings = {
        "Dir": home.path,
        "Dir::State::status": home.write("status", ""),
        "APT::Architecture": "amd64",
        "APT::Architectures": "amd64",
        "APT::Sandbox::User": "root",  # The user `_apt` could not enter the folder.
        "APT::Update::Error-Mode": "any",
        "Acquire::Retries": 0,
        "Acquire::http::Proxy": proxy,
    }
    config = home.write("apt.conf", "".join(f'{k} "{v}";\n' for k, v in settings.items()))
    home.run(apt_get, "update", APT_CONFIG=config)
    home.run(apt_get, "download", *sources, APT_CONFIG=config)
    for package in list(home.out.glob("*.deb")):
        home.run(tool("dpkg-deb"), "--extract", package, home.out)
    return home.downloaded()


def pip(folder, url, name, password=None):
    home = Home(folder, PIP_CONFIG_FILE=os.devnull, PIP_DISABLE_PIP_VERSION_CHECK="1")
    options = ["--index-url", _index_url(url, password), "--no-input", "--retries", 0]
    options.append("--no-warn-conflicts")  # That check of the tests' own packages is slow.
    home.run(_module("pip"), "-m", "pip", "install", *options, "--target", home.out, name)
    return home.downloaded()


def _uv(home, url, *arguments, password=None):
    _module("uv")
    home.run(
        importlib.import_module("uv").find_uv_bin(),
        *arguments,
        UV_DEFAULT_INDEX=_index_url(url, password),
        UV_NO_CONFIG=1,
        UV_PYTHON=sys.executable,
        UV_PYTHON_DOWNLOADS="never",
        UV_HTTP_RETRIES=0,
    )


def uv(folder, url, name, password=None):
    home = Home(folder)
    _uv(home, url, "pip", "install", "--target", home.out, name, password=password)
    return home.downloaded()


def uv_compile(folder, url, name):
    """Return the pinned requirements. Without `.metadata`, uv reads a wheel's end by ranges."""
    home = Home(folder)
    wanted, pinned = home.write("requirements.in", name), home.out / "requirements.txt"
    _uv(home, url, "pip", "compile", "--no-header", "--no-annotate", "-o", pinned, wanted)
    return pinned.read_text().split()


def _uv_project(folder, name):
    home = Home(folder)
    project = f'name = "user"\nversion = "1"\nrequires-python = ">=3.11"\ndependencies = ["{name}"]'
    home.write("out/pyproject.toml", f"[project]\n{project}\n")
    return home


def uv_lock(folder, url, name):
    """Return the lock file of a project that needs `name`."""
    home = _uv_project(folder, name)
    _uv(home, url, "lock")
    return (home.out / "uv.lock").read_text()


def uv_sync(folder, url, name, lock):
    """Install from the links in a lock file, which must still be up to date."""
    home = _uv_project(folder, name)
    home.write("out/uv.lock", lock)
    _uv(home, url, "sync", "--locked")
    return home.downloaded()


def npm(folder, url, name):
    home = Home(folder)
    home.write("out/package.json", "{}")
    home.run(
        tool("npm"),
        "install",
        f"--registry={url}/",
        f"--globalconfig={home.write('npmrc', '')}",
        "--no-audit",
        "--no-fund",
        "--no-update-notifier",
        "--fetch-retries=0",
        name,
    )
    return home.downloaded()


def micromamba(folder, url, name, by_alias=False):
    program = shutil.which("micromamba") or pytest.skip("micromamba is not installed")
    home = Home(folder)
    if by_alias:
        channel = ["--channel-alias", url, "--channel", name]
    else:
        channel = ["--channel", f"{url}/{name}"]
    options = ["--no-rc", "--yes", "--override-channels", "--platform", "linux-64"]
    places = ["--root-prefix", home.path / "mamba", "--prefix", home.out / "env"]
    home.run(program, "create", *options, *places, *channel, name)
    return home.downloaded()


def image_name(url, name):
    """Return what a container client calls an image of the registry at `url`."""
    return f"{url.removeprefix('http://')}/team/{name}:latest"


def skopeo_copy(home, *arguments, registries=""):
    home.write(".config/containers/registries.conf", registries)
    home.run(
        tool("skopeo"),
        "--insecure-policy",
        "--override-os=linux",
        "--override-arch=amd64",
        f"--registries.d={home.path / 'registries.d'}",
        f"--tmpdir={home.path}",
        "copy",
        *arguments,
        REGISTRY_AUTH_FILE=home.write("auth.json", "{}"),
        _CONTAINERS_ROOTLESS_UID=1000,  # As root, skopeo would keep its cache outside the home.
    )


def skopeo(folder, url, name, password=None, mirror=None):
    """With `mirror`, the image keeps its name and registries.conf sends the client there first."""
    home = Home(folder)
    registries = f'[[registry]]\nlocation = "{urlsplit(url).netloc}"\ninsecure = true\n'
    if mirror:
        location = mirror.removeprefix("http://")
        registries += f'[[registry.mirror]]\nlocation = "{location}"\ninsecure = true\n'
    credentials = [f"--src-creds={USER}:{password}"] if password else []
    image, source = home.path / "image", f"docker://{image_name(url, name)}"
    skopeo_copy(home, *credentials, source, f"dir:{image}", registries=registries)
    found = {}
    for blob in filter(tarfile.is_tarfile, image.iterdir()):
        with tarfile.open(blob) as layer:
            found |= {file.name: sha256(layer.extractfile(file).read()) for file in layer}
    return found


def _hub(folder, url, call, password, xet):
    home = Home(
        folder, HF_ENDPOINT=url, HF_HUB_DISABLE_TELEMETRY="1", HF_HUB_DISABLE_UPDATE_CHECK="1"
    )
    variables = {"HF_HUB_CACHE": home.out}
    if password:
        variables["HF_TOKEN"] = password
    if xet:
        _module("hf_xet")
    else:
        variables["HF_HUB_DISABLE_XET"] = 1
    home.run(
        _module("huggingface_hub"), "-c", f"import huggingface_hub as hub\n{call}", **variables
    )
    return home.downloaded("snapshots/**/*")


def hub_snapshot(folder, url, name, password=None, xet=True):
    """Xet is on, as it is by default. Only a fetch straight from the stand-in must do without."""
    return _hub(folder, url, f"hub.snapshot_download('team/{name}')", password, xet)


def hub_files(folder, url, name, password=None, xet=True):
    """Fetch the files one by one from `main`, as libraries that load a model do."""
    paths = ["config.json", "weights.bin", "onnx/model.bin"]
    call = f"for path in {paths}: hub.hf_hub_download('team/{name}', path)"
    return _hub(folder, url, call, password, xet)


def _take(path):
    """Return a download's digest, and delete it, since it is large."""
    digest = sha256(path.read_bytes())
    path.unlink()
    return digest


def aria2(folder, url, file):
    """Download over eight connections. The first asks for the whole, and is dropped part way."""
    home = Home(folder)
    split = ["--split=8", "--max-connection-per-server=8", "--min-split-size=1M"]
    options = ["--no-conf", "--no-netrc", "--max-tries=1", "--file-allocation=none"]
    home.run(tool("aria2c"), *options, *split, url + file.path)
    return _take(home.out / file.name)


def _curl(home, *arguments):
    options = ["--disable", "--silent", "--show-error", "--fail", "--remote-name"]
    home.run(tool("curl"), *options, *arguments)


def curl_range(folder, url, file, span):
    home = Home(folder)
    _curl(home, "--range", f"{span[0]}-{span[-1]}", url + file.path)
    return _take(home.out / file.name)


def curl_resume(folder, url, file):
    """Finish a download of which the first half is on the disk."""
    home = Home(folder)
    path = home.write(f"out/{file.name}", file.read(0, file.size // 2))
    _curl(home, "--continue-at", "-", url + file.path)
    return _take(path)


# Retries are off, so that they cannot hide a response that broke.
_S3_CLIENT = """
import pathlib, sys
import boto3, boto3.s3.transfer, botocore, botocore.config
config = botocore.config.Config(
    signature_version=botocore.UNSIGNED,
    s3={"addressing_style": "path"},
    retries={"total_max_attempts": 1},
)
transfer = boto3.s3.transfer.TransferConfig(num_download_attempts=1)
url, bucket, key = sys.argv[1:]
s3 = boto3.client("s3", endpoint_url=url, region_name="us-east-1", config=config)
"""


def _boto3(folder, url, file, call):
    home = Home(
        folder,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        BOTO_CONFIG=os.devnull,
    )
    home.run(_module("boto3"), "-c", _S3_CLIENT + call, url, BUCKET, file.name)
    return _take(home.out / file.name)


def boto3_download(folder, url, file):
    """Download in parts of 8 MiB, several at once and with `If-Match`."""
    return _boto3(folder, url, file, "s3.download_file(bucket, key, key, Config=transfer)")


def boto3_get(folder, url, file, span=None):
    """boto3 checks the body against any checksum that comes with it. The whole must have one."""
    if span is None:
        call = "reply = s3.get_object(Bucket=bucket, Key=key)\n"
        call += f"assert reply['ChecksumCRC32'] == '{file.crc32}'\n"
    else:
        call = (
            f"reply = s3.get_object(Bucket=bucket, Key=key, Range='bytes={span[0]}-{span[-1]}')\n"
        )
    return _boto3(folder, url, file, call + "pathlib.Path(key).write_bytes(reply['Body'].read())")


@dataclass
class Client:
    """`upstream` names its stand-in in a `Campus`. `direct` is for use without a node."""

    upstream: str
    fetch: Callable
    direct: Callable


CLIENTS = {
    "apt": Client("debian", apt, apt),
    "pip": Client("python", pip, pip),
    "uv": Client("python", uv, uv),
    "npm": Client("npm", npm, npm),
    "micromamba": Client("conda", micromamba, micromamba),
    "skopeo": Client("images", skopeo, skopeo),
    "hf_hub_download": Client("models", hub_files, partial(hub_files, xet=False)),
    "snapshot_download": Client("models", hub_snapshot, partial(hub_snapshot, xet=False)),
}
