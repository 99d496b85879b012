# A broker, five nodes, an operator's console and a live page. See docs/operations.md.
# Written to the Compose specification, for Compose v2 and docker-compose 1.29 alike.

x-image: &image
  build:
    context: .
    dockerfile: node/Dockerfile
    args:
      BASE: ${EQUICACHE_PYTHON_BASE:-python:3.12-slim}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: &logging
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-environment: &environment
  EQUICACHE_BROKER: mqtt://broker:1883
  EQUICACHE_PASSWORD_FILE: /credentials/password
  EQUICACHE_SCENARIO: /examples/group.toml
  EQUICACHE_STATE: /state
  EQUICACHE_METRICS: 0.0.0.0:9100

x-node: &node
  <<: *image
  restart: unless-stopped
  environment: *environment
  depends_on:
    broker: {condition: service_healthy}
  healthcheck:
    test:
      - CMD
      - bash
      - -c
      - exec 3<>/dev/tcp/127.0.0.1/9100 && printf 'GET /health HTTP/1.0\r\n\r\n' >&3 && grep -q ' 200 ' <&3
    interval: 3s
    timeout: 5s
    retries: 5
    start_period: 60s

# It starts beside the nodes, and not after them, so that it hears their first epoch.
x-watch: &watch
  <<: *image
  restart: unless-stopped
  environment: *environment
  volumes: ["operator-password:/credentials:ro"]
  depends_on:
    broker: {condition: service_healthy}

services:
  broker:
    build:
      context: broker
      args:
        BASE: ${EQUICACHE_MOSQUITTO_BASE:-eclipse-mosquitto:2}
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging: *logging
    ports: ["127.0.0.1:${EQUICACHE_MQTT_PORT:-1883}:1883"]
    # The broker makes the passwords. Each other container mounts only its own.
    volumes:
      - accounts:/credentials
      - operator-password:/credentials/operator
      - node-1-password:/credentials/node-1
      - node-2-password:/credentials/node-2
      - node-3-password:/credentials/node-3
      - node-4-password:/credentials/node-4
      - node-5-password:/credentials/node-5
    healthcheck:
      test: [CMD, mosquitto_pub, -h, 127.0.0.1, -t, equicache/health, -n]
      interval: 3s
      timeout: 5s
      retries: 5
      start_period: 30s

  node-1:
    <<: *node
    command: node node-1
    volumes: ["node-1-password:/credentials:ro", "node-1-state:/state"]
  node-2:
    <<: *node
    command: node node-2
    volumes: ["node-2-password:/credentials:ro", "node-2-state:/state"]
  node-3:
    <<: *node
    command: node node-3
    volumes: ["node-3-password:/credentials:ro", "node-3-state:/state"]
  node-4:
    <<: *node
    command: node node-4
    volumes: ["node-4-password:/credentials:ro", "node-4-state:/state"]
  node-5:
    <<: *node
    command: node node-5
    volumes: ["node-5-password:/credentials:ro", "node-5-state:/state"]

  # Injects the example trace at the first start, and then shows each new epoch.
  operator:
    <<: *image
    restart: unless-stopped
    environment: *environment
    volumes: ["operator-password:/credentials:ro", "operator-state:/state"]
    depends_on:
      node-1: {condition: service_healthy}
      node-2: {condition: service_healthy}
      node-3: {condition: service_healthy}
      node-4: {condition: service_healthy}
      node-5: {condition: service_healthy}
    entrypoint: [sh, -ec]
    command:
      - |
        if [ ! -e /state/example-injected ]; then
          equicache inject /examples/access.log.gz --replace
          touch /state/example-injected
        fi
        exec equicache status --watch

  # Logs the group's messages, and serves the live page.
  watch:
    <<: *watch
    command: watch --listen 0.0.0.0:8080
    ports: ["127.0.0.1:${EQUICACHE_WATCH_PORT:-8070}:8080"]

  # The pattern for scripts/add-node.
  extra:
    <<: *node
    profiles: [extra]
    restart: "no"

  # Each profile is a further group on the same broker, under the same accounts.
  graph-1:
    <<: *node
    profiles: [graph]
    command: node node-1 --scenario /examples/graph.toml
    volumes: ["node-1-password:/credentials:ro"]
  graph-2:
    <<: *node
    profiles: [graph]
    command: node node-2 --scenario /examples/graph.toml
    volumes: ["node-2-password:/credentials:ro"]
  graph-3:
    <<: *node
    profiles: [graph]
    command: node node-3 --scenario /examples/graph.toml
    volumes: ["node-3-password:/credentials:ro"]
  watch-graph:
    <<: *watch
    profiles: [graph]
    command: watch --group graph --listen 0.0.0.0:8080
    ports: ["127.0.0.1:${EQUICACHE_WATCH_GRAPH_PORT:-8071}:8080"]

  psephos-1:
    <<: *node
    profiles: [psephos]
    command: node node-1 --scenario /examples/compose-psephos.toml
    volumes: ["node-1-password:/credentials:ro"]
  psephos-2:
    <<: *node
    profiles: [psephos]
    command: node node-2 --scenario /examples/compose-psephos.toml
    volumes: ["node-2-password:/credentials:ro"]
  psephos-3:
    <<: *node
    profiles: [psephos]
    command: node node-3 --scenario /examples/compose-psephos.toml
    volumes: ["node-3-password:/credentials:ro"]
  psephos-4:
    <<: *node
    profiles: [psephos]
    command: node node-4 --scenario /examples/compose-psephos.toml
    volumes: ["node-4-password:/credentials:ro"]
  watch-psephos:
    <<: *watch
    profiles: [psephos]
    command: watch --group psephos --listen 0.0.0.0:8080
    ports: ["127.0.0.1:${EQUICACHE_WATCH_PSEPHOS_PORT:-8072}:8080"]

  origin:
    <<: *image
    profiles: [serve]
    entrypoint: [python, /examples/origin.py, 0.0.0.0, "8000"]
  edge-1:
    <<: *node
    profiles: [serve]
    command: node node-1 --scenario /examples/edge.toml --origin http://origin:8000 --listen 0.0.0.0:8080
    volumes: ["node-1-password:/credentials:ro", "edge-1-state:/state"]
    ports: ["127.0.0.1:${EQUICACHE_EDGE_1_PORT:-8081}:8080"]
  edge-2:
    <<: *node
    profiles: [serve]
    command: node node-2 --scenario /examples/edge.toml --origin http://origin:8000 --listen 0.0.0.0:8080
    volumes: ["node-2-password:/credentials:ro", "edge-2-state:/state"]
    ports: ["127.0.0.1:${EQUICACHE_EDGE_2_PORT:-8082}:8080"]
  edge-3:
    <<: *node
    profiles: [serve]
    command: node node-3 --scenario /examples/edge.toml --origin http://origin:8000 --listen 0.0.0.0:8080
    volumes: ["node-3-password:/credentials:ro", "edge-3-state:/state"]
    ports: ["127.0.0.1:${EQUICACHE_EDGE_3_PORT:-8083}:8080"]
  watch-edge:
    <<: *watch
    profiles: [serve]
    command: watch --group edge --listen 0.0.0.0:8080
    ports: ["127.0.0.1:${EQUICACHE_WATCH_EDGE_PORT:-8073}:8080"]

  index:
    <<: *image
    profiles: [mirror]
    entrypoint: [python, /examples/index.py, 0.0.0.0, "8000"]
  mirror-1:
    <<: *node
    profiles: [mirror]
    command: node node-1 --scenario /examples/mirror.toml --upstreams /examples/mirror-upstreams.toml --listen 0.0.0.0:8080
    volumes: ["node-1-password:/credentials:ro", "mirror-1-state:/state"]
    ports: ["127.0.0.1:${EQUICACHE_MIRROR_1_PORT:-8091}:8080"]
  mirror-2:
    <<: *node
    profiles: [mirror]
    command: node node-2 --scenario /examples/mirror.toml --upstreams /examples/mirror-upstreams.toml --listen 0.0.0.0:8080
    volumes: ["node-2-password:/credentials:ro", "mirror-2-state:/state"]
    ports: ["127.0.0.1:${EQUICACHE_MIRROR_2_PORT:-8092}:8080"]
  watch-mirror:
    <<: *watch
    profiles: [mirror]
    command: watch --group mirror --listen 0.0.0.0:8080
    ports: ["127.0.0.1:${EQUICACHE_WATCH_MIRROR_PORT:-8074}:8080"]

volumes:
  accounts:
  operator-password:
  operator-state:
  node-1-password:
  node-1-state:
  node-2-password:
  node-2-state:
  node-3-password:
  node-3-state:
  node-4-password:
  node-4-state:
  node-5-password:
  node-5-state:
  edge-1-state:
  edge-2-state:
  edge-3-state:
  mirror-1-state:
  mirror-2-state:
