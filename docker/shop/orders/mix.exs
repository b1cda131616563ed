# Describes the orders application to Mix.
defmodule Orders.MixProject do
  use Mix.Project

  def project, do: [app: :orders, version: "1.0.0", elixir: "~> 1.14"]

  def application, do: [mod: {Orders.Application, []}, extra_applications: [:logger]]
end
