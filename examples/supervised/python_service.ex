defmodule PythonService do
  @moduledoc """
  Runs `ddbridge serve` as a child of a supervisor. The start returns once the service answers.

      children = [{PythonService, name: :model, class: "model.py:Model"}]
      GenServer.call(PythonService.address(:model), {:classify, "purr"})

  This node must be distributed, and `ddbridge` must be on its PATH.
  """
  use GenServer
  require Logger

  # A large model takes a while to load.
  @start_ms 120_000

  def child_spec(options) do
    %{id: Keyword.fetch!(options, :name), start: {__MODULE__, :start_link, [options]}}
  end

  @doc "The Python node is named after this one, so that several nodes of one host can each have their own."
  def address(name), do: {name, :"#{name}_#{node()}"}

  def start_link(options), do: GenServer.start_link(__MODULE__, Map.new(options), timeout: @start_ms)

  # The port closes when this process ends, however it ends. `--exit-with-stdin` then stops the program.
  @impl true
  def init(%{name: name, class: class}) do
    {_, node} = address(name)
    args = ["serve", class, "--name", "#{name}", "--node", "#{node}", "--dialect", "elixir", "--exit-with-stdin"]
    # Other users could read the cookie on a command line.
    env = [{~c"DDBRIDGE_COOKIE", Atom.to_charlist(Node.get_cookie())}]
    options = [:binary, :exit_status, :stderr_to_stdout, args: args, env: env, line: 4096]

    case System.find_executable("ddbridge") do
      nil -> {:stop, :ddbridge_not_on_path}
      program -> await_service(Port.open({:spawn_executable, program}, options), node)
    end
  end

  # `serve` prints "Serving" once the `init` of every service has returned.
  defp await_service(port, node) do
    receive do
      {^port, {:data, {_, "Serving " <> _}}} ->
        if Node.ping(node) == :pong, do: {:ok, port}, else: {:stop, {:unreachable, node}}

      {^port, {:data, {_, line}}} ->
        Logger.notice(line)
        await_service(port, node)

      {^port, {:exit_status, status}} ->
        {:stop, {:exit_status, status}}
    end
  end

  @impl true
  def handle_info({port, {:data, {_, line}}}, port) do
    Logger.notice(line)
    {:noreply, port}
  end

  def handle_info({port, {:exit_status, status}}, port), do: {:stop, {:exit_status, status}, port}
  def handle_info(_other, port), do: {:noreply, port}
end
