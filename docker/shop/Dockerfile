# Builds the shop's BEAM nodes: the targets `stock` and `orders`. Neither holds any of ddbridge.
# They are no releases, since a release's start script puts the cookie on the command line.
ARG BASE_IMAGE=debian:trixie-slim

FROM ${BASE_IMAGE} AS erlang
ENV LANG=C.UTF-8
RUN apt-get update \
 && apt-get install -y --no-install-recommends erlang-base \
 && apt-get clean && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 app && install -d -o app -g app /home/app /shop
WORKDIR /shop
# Schedulers that spin while idle would starve the other containers of a small machine.
ENV ERL_FLAGS="+sbwt none +sbwtdcpu none +sbwtdio none"

FROM erlang AS stock
USER 10001
COPY --chown=app docker/shop/stock .
RUN erlc -Werror *.erl
CMD ["erl", "-noinput", "-sname", "stock", "-eval", "{ok, _} = application:ensure_all_started(stock, permanent)"]

FROM erlang AS orders
RUN apt-get update \
 && apt-get install -y --no-install-recommends elixir \
 && apt-get clean && rm -rf /var/lib/apt/lists/*
USER 10001
COPY --chown=app docker/shop/orders .
RUN MIX_ENV=prod mix compile --warnings-as-errors
ENV ERL_LIBS=/shop/_build/prod/lib
CMD ["elixir", "--sname", "orders", "--no-halt", "-e", "{:ok, _} = Application.ensure_all_started(:orders, :permanent)"]
