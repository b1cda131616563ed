defmodule Scenes do
  @moduledoc "Stuck and healthy systems in Elixir, in the form of scenes.erl."

  defmodule Server do
    use GenServer
    def init(_), do: {:ok, nil}
    def handle_call(:ping, _, state), do: {:reply, :pong, state}

    def handle_cast(fun, state) do
      fun.(self())
      {:noreply, state}
    end
  end

  def stuck, do: [:agent, :task, :supervised_task, :tasks, :dynamic_supervisor]
  def healthy, do: [:long_task, :long_tasks, :task_not_awaited, :any_task, :slow_dynamic_child]

  defp inside(fun) do
    {:ok, server} = GenServer.start(Server, [])
    GenServer.cast(server, fun)
    server
  end

  defp ping(server), do: fn -> GenServer.call(server, :ping, :infinity) end
  defp hang, do: &:puppet.hang/0

  def agent(_) do
    {:ok, agent} = Agent.start(fn -> 0 end, name: Scenes.Counter)
    [{inside(fn me -> Agent.get(agent, fn _ -> ping(me).() end, :infinity) end), :call}, {agent, :call}]
  end

  def task(_), do: [{inside(&Task.await(Task.async(ping(&1)), 600_000)), :task}, {:_, :call}]

  def supervised_task(_) do
    await = fn me ->
      {:ok, supervisor} = Task.Supervisor.start_link()
      Task.async(hang())
      Task.await(Task.Supervisor.async_nolink(supervisor, ping(me)), :infinity)
    end

    [{inside(await), :task}, {:_, :call}]
  end

  def tasks(_) do
    work = fn me -> [fn -> :done end, ping(me) | List.duplicate(hang(), 20)] end
    [{inside(&Task.await_many(Enum.map(work.(&1), fn f -> Task.async(f) end), :infinity)), :tasks}, {:_, :call}]
  end

  defp stop_child(terminate) do
    {:ok, supervisor} = DynamicSupervisor.start_link(strategy: :one_for_one)
    Process.unlink(supervisor)
    {:ok, child} = DynamicSupervisor.start_child(supervisor, :behaviours.child(%{terminate: terminate.(supervisor)}))
    spawn(fn -> DynamicSupervisor.terminate_child(supervisor, child) end)
    [{supervisor, :shutdown_all}, {child, :call}]
  end

  def dynamic_supervisor(_), do: stop_child(fn sup -> fn -> DynamicSupervisor.count_children(sup) end end)

  def slow_dynamic_child(_), do: stop_child(fn _ -> hang() end)
  def long_task(_), do: inside(fn _ -> Task.await(Task.async(hang()), :infinity) end)
  def long_tasks(_), do: inside(fn _ -> Task.await_many([Task.async(hang()), Task.async(hang())], :infinity) end)

  def task_not_awaited(_) do
    inside(fn me ->
      Task.async(ping(me))
      Task.await(Task.async(hang()), :infinity)
    end)
  end

  def any_task(_) do
    inside(fn me ->
      {%Task{ref: stuck}, %Task{ref: slow}} = {Task.async(ping(me)), Task.async(hang())}

      receive do
        {ref, _} when ref in [stuck, slow] -> :ok
      end
    end)
  end
end
