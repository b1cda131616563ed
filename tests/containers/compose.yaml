# Adds an Elixir node that runs waits.ex, with the `ddbridge` module compiled as a user's project would.
services:
  lab:
    profiles: [lab]
    image: ddbridge-shop-orders
    pull_policy: never
    hostname: lab
    dns: 127.0.0.1
    working_dir: /tmp
    volumes: # Paths start from docker/, the folder of the first Compose file.
      - home:/home/app:ro
      - ../erlang_src/src/ddbridge.erl:/src/ddbridge.erl:ro
      - ../tests/containers/waits.ex:/src/waits.ex:ro
    command:
      - sh
      - -ec
      - |
        erlc -Werror /src/ddbridge.erl
        elixirc --warnings-as-errors -pa . /src/waits.ex
        exec elixir --sname lab --no-halt -pa . -e 'Process.register(spawn(&Waits.hang/0), :ready)'
    healthcheck:
      test: [CMD-SHELL, "erl_call -sname lab -R -a 'erlang whereis [ready]' | grep -q '<'"]
      interval: 1s
      start_period: 90s
    depends_on: { stock: { condition: service_healthy } }
