# Waits whose stack frames differ between releases. Each scene is stuck, or is its healthy twin:
# the same process in the same wait, for something that is merely slow.
defmodule Waits.Server do
  use GenServer

  def start_link(options), do: GenServer.start_link(__MODULE__, Map.new(options))

  @impl true
  def init(options) do
    Process.flag(:trap_exit, true)
    if options[:init], do: options.init.()
    {:ok, options}
  end

  @impl true
  def handle_cast(fun, options) do
    fun.()
    {:noreply, options}
  end

  @impl true
  def handle_call(:ping, _from, options), do: {:reply, :pong, options}

  @impl true
  def terminate(_reason, options), do: options[:terminate] && options.terminate.()
end

defmodule Waits.AliasBefore do
  alias :ddbridge, as: GenServer
  use GenServer

  def start(name), do: GenServer.start(__MODULE__, nil, name: name)
  def relay(servers), do: GenServer.call(hd(servers), tl(servers), :infinity)

  @impl true
  def init(nil), do: {:ok, nil}

  @impl true
  def handle_call([], _from, nil), do: {:reply, :done, nil}
  def handle_call(servers, _from, nil), do: {:reply, relay(servers), nil}
end

defmodule Waits.AliasAfter do
  use GenServer
  alias :ddbridge, as: GenServer

  def start(name), do: GenServer.start(__MODULE__, nil, name: name)
  def relay(servers), do: GenServer.call(hd(servers), tl(servers), :infinity)

  @impl true
  def init(nil), do: {:ok, nil}

  @impl true
  def handle_call([], _from, nil), do: {:reply, :done, nil}
  def handle_call(servers, _from, nil), do: {:reply, relay(servers), nil}
end

defmodule Waits do
  def hang, do: Process.sleep(:infinity)

  @doc "Starts a scene, whose waiting process is registered as `stuck_<scene>` or `healthy_<scene>`."
  def stage(scene, how) do
    name = :"#{how}_#{scene}"
    # The scene's processes are linked to their starter, which must outlive this call.
    spawn(fn ->
      apply(__MODULE__, scene, [name, how])
      hang()
    end)

    :ok
  end

  def await(name, how), do: inside(name, fn -> Task.await(Task.async(work(name, how)), 600_000) end)

  def await_forever(name, how) do
    inside(name, fn ->
      {:ok, supervisor} = Task.Supervisor.start_link()
      Task.await(Task.Supervisor.async_nolink(supervisor, work(name, how)), :infinity)
    end)
  end

  def await_many(name, how) do
    jobs = [fn -> :done end, &hang/0, work(name, how), &hang/0]
    inside(name, fn -> jobs |> Enum.map(&Task.async/1) |> Task.await_many(:infinity) end)
  end

  def erpc_local(name, how), do: inside(name, fn -> :erpc.call(node(), work(name, how), 600_000) end)

  # The other node is Erlang's, so it is given no Elixir function.
  def erpc_remote(name, :stuck) do
    inside(name, fn -> :erpc.call(:stock@stock, :gen_server, :call, [{name, node()}, :ping, :infinity]) end)
  end

  def erpc_remote(name, :healthy), do: inside(name, fn -> :erpc.call(:stock@stock, :timer, :sleep, [:infinity]) end)

  def terminate_child(name, how) do
    {:ok, _} = DynamicSupervisor.start_link(name: name)
    {:ok, child} = DynamicSupervisor.start_child(name, child(terminate: ask_supervisor(name, how)))
    DynamicSupervisor.terminate_child(name, child)
  end

  def dynamic_shutdown(name, how) do
    {:ok, _} = DynamicSupervisor.start_link(name: name)
    {:ok, _} = DynamicSupervisor.start_child(name, child(terminate: &hang/0))
    {:ok, _} = DynamicSupervisor.start_child(name, child(terminate: ask_supervisor(name, how)))
    DynamicSupervisor.stop(name)
  end

  def init(name, how) do
    Supervisor.start_link([child(init: ask_supervisor(name, how))], strategy: :one_for_one, name: name)
  end

  def dynamic_init(name, how) do
    {:ok, _} = DynamicSupervisor.start_link(name: name)
    DynamicSupervisor.start_child(name, child(init: ask_supervisor(name, how)))
  end

  defp inside(name, fun) do
    {:ok, server} = GenServer.start(Waits.Server, %{}, name: name)
    GenServer.cast(server, fun)
  end

  defp child(options), do: Supervisor.child_spec({Waits.Server, options}, shutdown: :infinity)

  defp work(name, :stuck), do: fn -> GenServer.call(name, :ping, :infinity) end
  defp work(_name, :healthy), do: &hang/0

  defp ask_supervisor(name, :stuck), do: fn -> Supervisor.count_children(name) end
  defp ask_supervisor(_name, :healthy), do: &hang/0
end
