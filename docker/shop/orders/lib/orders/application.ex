defmodule Orders.Application do
  @moduledoc "Starts and supervises `Orders`."
  use Application

  @impl true
  def start(_type, _args) do
    Supervisor.start_link([Orders], strategy: :one_for_one, name: Orders.Supervisor)
  end
end
