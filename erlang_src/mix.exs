# Lets mix build the application without rebar3.
defmodule Ddbridge.MixProject do
  use Mix.Project

  def project, do: [app: :ddbridge, version: "0.1.0", language: :erlang]
end
