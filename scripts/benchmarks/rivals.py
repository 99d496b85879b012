"""nginx and Squid, set up on loopback as their manuals suggest."""

from support import tool
from support.processes import eventually, free_port, listening


class Port:
    def __init__(self, port):
        self.port = port


def nginx(lab, origin, caches, capacity, routed=True, prefix=(), settings=""):
    """Return the ports to ask. With `routed`, each picks a cache by consistent hashing.

    `settings` go into each cache's `location`.
    """
    home, ports, front = (
        lab.folder / f"nginx-{free_port()}",
        [free_port() for _ in range(caches)],
        free_port(),
    )
    home.mkdir()
    text = f"user root; daemon off; pid {home}/pid; error_log stderr; worker_processes 1; events {{}}\nhttp {{\n"
    text += "access_log off; keepalive_requests 100000000; proxy_http_version 1.1;\n"
    text += "".join(
        f"{kind}_temp_path {home}/{kind};\n"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    for port in ports:
        text += (
            f"proxy_cache_path {home}/{port} keys_zone=z{port}:2m max_size={capacity} inactive=1d manager_sleep=1ms;\n"
            f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {origin}; proxy_cache z{port}; {settings} }} }}\n"
        )
    servers = "".join(f"server 127.0.0.1:{port}; " for port in ports)
    text += f"upstream ring {{ hash $request_uri consistent; {servers}}}\n"
    text += f"server {{ listen 127.0.0.1:{front}; location / {{ proxy_pass http://ring; }} }}\n}}\n"
    (home / "conf").write_text(text)
    process = lab.spawn(*prefix, tool("nginx"), "-c", home / "conf", "-e", "stderr")
    eventually(lambda: listening(front), "nginx's start")
    return process, home, [Port(front)] * caches if routed else [*map(Port, ports)]


def slicing(size):
    """Return nginx's settings for slices. Without the lock, parallel misses each fetch a slice."""
    return (
        f"slice {size}; proxy_cache_key $uri$is_args$args$slice_range; "
        "proxy_set_header Range $slice_range; proxy_cache_valid 200 206 1h; proxy_cache_lock on;"
    )


def squid(lab, origin_port, caches, capacity):
    """Siblings that ask one another by ICP, each with `capacity` bytes of memory cache and no disk."""
    ports = [(free_port(), free_port()) for _ in range(caches)]
    for number, (http, icp) in enumerate(ports):
        own = f"127.0.0.{number + 2}"  # Squid ignores ICP from its own address.
        lines = [
            *(
                f"http_port {host}:{http} accel defaultsite=origin.test no-vhost"
                for host in ("127.0.0.1", own)
            ),
            f"icp_port {icp}\nudp_incoming_address {own}\nicp_access allow all\nhttp_access allow all",
            f"cache_peer 127.0.0.1 parent {origin_port} 0 no-query originserver no-digest no-netdb-exchange default name=origin",
            *(
                f"cache_peer 127.0.0.{n + 2} sibling {other} {query} no-digest no-netdb-exchange name=s{other}"
                for n, (other, query) in enumerate(ports)
                if other != http
            ),
            f"cache_mem {capacity} bytes\nmaximum_object_size_in_memory {capacity} bytes\nmemory_cache_shared off",
            "never_direct allow all\nminimum_direct_hops 0\nminimum_direct_rtt 0\npinger_enable off\nicp_query_timeout 200",
            f"visible_hostname cache{number}\ndns_nameservers 127.0.0.1",
            "pid_filename none\naccess_log none\ncache_log /dev/null\nnetdb_filename none",
        ]
        config = lab.folder / f"squid-{http}.conf"
        config.write_text("\n".join(lines) + "\n")
        lab.spawn(tool("squid"), "-N", "-n", f"bench{http}", "-f", config)
    eventually(lambda: all(listening(http) for http, _ in ports), "Squid's start")
    return [Port(http) for http, _ in ports]
