# A shop on four nodes in three languages, a monitor beside each BEAM node, and a scenario that deadlocks it.
#   docker compose -f docker/compose.yaml up --build --exit-code-from scenario
# docs/docker.md lists the settings.
name: ddbridge

x-build: &build
  context: ..
  network: ${DDBRIDGE_BUILD_NETWORK:-default}
  args:
    BASE_IMAGE: ${DDBRIDGE_BASE_IMAGE:-debian:trixie-slim}

# Erlang and ddbridge both look for .erlang.cookie in the home folder.
x-cookie: &cookie home:/home/app:ro

x-container: &container
  pull_policy: never # Each image is built by the first service that needs it.
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: [*cookie]
  # The name of a container that is down must fail at once, and not be asked about outside.
  dns: 127.0.0.1
  dns_search: .

x-often: &often
  interval: 1s
  timeout: 10s
  start_period: 60s

x-healthy: &healthy
  condition: service_healthy

x-python-node: &python-node
  <<: *container
  image: ddbridge-shop-python
  attach: false # It reports what the scenario prints; see `docker compose logs`.
  healthcheck:
    <<: *often
    # Asks EPMD for its names. Unlike `ddbridge check`, this passes on a deadlocked node.
    test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/4369 && printf "\0\1n" >&3 && grep -aq "name $$HOSTNAME " <&3']

x-monitor: &monitor
  <<: *container
  image: ddbridge
  attach: false
  volumes: [*cookie, "reports:/reports"]
  healthcheck:
    <<: *often
    test:
      - CMD
      - bash
      - -c
      - >-
        exec 3<>/dev/tcp/127.0.0.1/9465 && printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3
        && grep -q '^ddbridge_nodes_attached 1' <&3

x-memory: &memory
  driver_opts: { type: tmpfs, device: tmpfs, o: "size=16m,uid=10001,mode=0700" }

services:
  # Makes the cookie, and then stays: --exit-code-from ends the run when any container exits,
  # and a volume in memory lasts only while it is mounted.
  cookie:
    <<: *container
    image: ddbridge
    build: { <<: *build, dockerfile: docker/Dockerfile }
    network_mode: none
    volumes: ["home:/home/app"]
    entrypoint:
      - bash
      - -euc
      - |
        trap 'exit 0' TERM INT
        cd && umask 077
        if [ ! -s .erlang.cookie ]; then
          python3 -c 'import secrets; print(secrets.token_hex(32))' > new && mv new .erlang.cookie
        fi
        sleep infinity & wait
    healthcheck:
      <<: *often
      test: [CMD, test, -s, /home/app/.erlang.cookie]

  # ScenarioStage lets a scenario file of the user's put services on a Python node.
  loyalty:
    <<: *python-node
    build: { <<: *build, dockerfile: docker/Dockerfile, target: shop }
    hostname: loyalty
    command: >-
      serve loyalty:Loyalty bridge.scenario:ScenarioStage
      --node loyalty@loyalty --listen 0.0.0.0 --format ${DDBRIDGE_LOG_FORMAT:-text}
    depends_on: { cookie: *healthy }

  pricing:
    <<: *python-node
    hostname: pricing
    command: >-
      serve pricing:Pricing bridge.scenario:ScenarioStage
      --node pricing@pricing --listen 0.0.0.0 --format ${DDBRIDGE_LOG_FORMAT:-text}
    depends_on: { loyalty: *healthy }

  stock:
    <<: *container
    image: ddbridge-shop-stock
    build: { <<: *build, dockerfile: docker/shop/Dockerfile, target: stock }
    hostname: stock
    healthcheck:
      <<: *often
      test: [CMD-SHELL, "erl_call -sname stock -R -a 'erlang whereis [stock]' | grep -q '<'"]
    depends_on: { cookie: *healthy }

  orders:
    <<: *container
    image: ddbridge-shop-orders
    build: { <<: *build, dockerfile: docker/shop/Dockerfile, target: orders }
    hostname: orders
    healthcheck:
      <<: *often
      test: [CMD-SHELL, "erl_call -sname orders -R -a \"erlang whereis ['Elixir.Orders']\" | grep -q '<'"]
    depends_on: { stock: *healthy, pricing: *healthy }

  # Neither monitor sees more than its own node. Each leaves its deadlocks where the scenario reads them.
  stock-monitor:
    <<: *monitor
    command: >-
      attach stock@stock --no-follow --metrics 9465 --format ${DDBRIDGE_LOG_FORMAT:-text}
      --on-deadlock 'cat >> /reports/stock.jsonl'
    depends_on: { stock: *healthy }

  orders-monitor:
    <<: *monitor
    command: >-
      attach orders@orders --no-follow --metrics 9465 --format ${DDBRIDGE_LOG_FORMAT:-text}
      --on-deadlock 'cat >> /reports/orders.jsonl'
    depends_on: { orders: *healthy }

  scenario:
    <<: *container
    image: ddbridge-shop-python
    entrypoint: [python3, drive.py]
    command: ${DDBRIDGE_SCENARIO_OPTIONS:-}
    environment:
      SCENARIO_FILE: ${DDBRIDGE_SCENARIO:+/scenario.conf}
    volumes:
      - *cookie
      - reports:/reports:ro
      - { type: bind, source: "${DDBRIDGE_SCENARIO:-/dev/null}", target: /scenario.conf, read_only: true }
    depends_on: { stock-monitor: *healthy, orders-monitor: *healthy }

networks:
  default:
    internal: true

volumes:
  home: *memory
  reports: *memory
