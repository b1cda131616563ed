# Stuck and healthy uses of NimblePool and DBConnection. contention.erl says what a scene returns.
defmodule ElixirPoolScenes.Worker do
  def init_worker(nil), do: {:ok, :worker, nil}

  def init_worker(gate) do
    if :atomics.add_get(gate, 1, 1) == 1, do: {:ok, :worker, gate}, else: {:async, &:puppet.hang/0, gate}
  end

  def handle_checkout(:take, _from, worker, pool), do: {:ok, worker, worker, pool}
end

# With a gate, only the first connection opens.
defmodule ElixirPoolScenes.Database do
  def connect(options) do
    if options[:gate] && :atomics.add_get(options[:gate], 1, 1) > 1, do: :puppet.hang()
    {:ok, :link}
  end

  for name <- [:checkout, :ping], do: def(unquote(name)(link), do: {:ok, link})
  def handle_status(_, link), do: {:idle, link}
  def disconnect(_, _), do: :ok
end

defmodule ElixirPoolScenes do
  import :contention

  def nimble_stuck, do: [:nimble_nested, :nimble_among_monitors, :nimble_lazy_with_task, :nimble_remote, :nimble_bystander]

  def nimble_healthy,
    do: [
      :nimble_slow,
      :nimble_slow_monitors_pool,
      :nimble_other_pool,
      :nimble_worker_starting,
      :nimble_worker_on_its_way
    ]

  def db_stuck, do: [:db_nested, :db_among_monitors, :db_through_a_task, :db_sandbox_allowed, :db_sandbox_exhausted]
  def db_healthy, do: [:db_slow, :db_connecting, :db_sandbox_slow, :db_connection_on_its_way]

  defp once(with), do: fn -> with.(fn -> :ok end) end
  defp nest(holder, with, function), do: go(holder, once(with), function)

  defp nested(with, count, function),
    do: for(holder <- Enum.map(1..count, fn _ -> hold(with) end), do: nest(holder, with, function))

  defp with_task(with, function) do
    me = self()

    holder =
      go(hold(with), fn ->
        task = Task.async(once(with))
        send(me, {:task, task.pid})
        Task.await(task, :infinity)
      end)

    receive do: ({:task, task} -> {:deadlock, [holder, stands_in(function, task)]})
  end

  defp among_monitors(with, function) do
    others = for _ <- 1..20, do: :puppet.start()
    {:deadlock, [go(hold(with), fn -> Enum.each(others, &Process.monitor/1) && once(with).() end, function)]}
  end

  defp beside_nested(slow, with, function) do
    nested(with, 1, function)
    {:ends_at, [slow]}
  end

  # The pool has answered a client that cannot run, and so still looks like a waiter.
  defp on_its_way(with, function) do
    {leaving, staying} = {hold(with), hold(with)}
    next = spawn_in(function, once(with))
    nest(staying, with, function)
    hold(fn then -> :erlang.suspend_process(next) && then.() end)
    go(leaving, fn -> :ok end)
    until(fn -> Process.info(next, :message_queue_len) == {:message_queue_len, 1} end)
    :quiet
  end

  def nimble(options) do
    {:ok, pool} = NimblePool.start_link(Keyword.merge([worker: {ElixirPoolScenes.Worker, nil}], options))
    Process.unlink(pool)
    pool
  end

  def worker(pool), do: fn then -> NimblePool.checkout!(pool, :take, fn _, it -> {then.(), it} end, :infinity) end

  def nimble_nested(_) do
    with = worker(nimble(pool_size: 2, name: Shop.Http))
    holders = nested(with, 2, :checkout!)
    spawn_in(:checkout!, once(with))
    {:deadlock, holders}
  end

  def nimble_among_monitors(_), do: among_monitors(worker(nimble(pool_size: 1)), :checkout!)

  # The callbacks of a worker run in the manager, and often monitor the worker's connection.
  def nimble_bystander(_) do
    {pool, connection} = {nimble(pool_size: 1), :puppet.start()}
    :sys.replace_state(pool, fn state -> Process.monitor(connection) && state end)
    {:deadlock, nested(worker(pool), 1, :checkout!)}
  end

  def nimble_lazy_with_task(_), do: with_task(worker(nimble(pool_size: 1, lazy: true)), :checkout!)

  def nimble_remote(peer) do
    with = worker(:erpc.call(peer, __MODULE__, :nimble, [[pool_size: 2]]))
    holders = nested(with, 2, :checkout!)
    spawn_in(:checkout!, once(with))
    {:deadlock, holders}
  end

  def nimble_slow(_) do
    with = worker(nimble(pool_size: 2))
    beside_nested(hold(with), with, :checkout!)
  end

  def nimble_slow_monitors_pool(_) do
    pool = nimble(pool_size: 2)
    beside_nested(hold(fn then -> Process.monitor(pool) && worker(pool).(then) end), worker(pool), :checkout!)
  end

  # This holder monitors its pool and sleeps in a checkout, just as a waiter of that pool does.
  def nimble_other_pool(_) do
    {pool, other} = {nimble(pool_size: 2), worker(nimble(pool_size: 1))}
    slow = hold(other)
    nest(hold(fn then -> Process.monitor(pool) && worker(pool).(then) end), other, :checkout!)
    beside_nested(slow, worker(pool), :checkout!)
  end

  def nimble_worker_starting(_) do
    {:ok, tasks} = Task.Supervisor.start_link(name: NimblePool.TaskSupervisor)
    Process.unlink(tasks)
    pool = nimble(pool_size: 2, worker: {ElixirPoolScenes.Worker, :atomics.new(1, [])})
    {:monitors, [process: starter]} = Process.info(pool, :monitors)
    beside_nested(starter, worker(pool), :checkout!)
  end

  def nimble_worker_on_its_way(_), do: on_its_way(worker(nimble(pool_size: 2)), :checkout!)

  # The pool would otherwise drop its waiters within seconds.
  @long_queue [queue_target: 300_000, queue_interval: 300_000]

  def repo(options) do
    {:ok, _} = Application.ensure_all_started(:telemetry)
    with {:ok, supervisor} <- DBConnection.App.start(:normal, []), do: Process.unlink(supervisor)
    {:ok, pool} = DBConnection.start_link(ElixirPoolScenes.Database, Keyword.merge(@long_queue, options))
    Process.unlink(pool)
    pool
  end

  def connection(pool, timeout \\ :infinity),
    do: fn then -> DBConnection.run(pool, fn _ -> then.() end, timeout: timeout) end

  defp sandbox(size), do: repo(pool: DBConnection.Ownership, ownership_mode: :manual, pool_size: size)
  defp own(pool), do: fn then -> (:ok = DBConnection.Ownership.ownership_checkout(pool, @long_queue)) && then.() end
  defp owned(pool), do: fn then -> own(pool).(fn -> connection(pool).(then) end) end

  def db_nested(_) do
    with = connection(repo(pool_size: 2, name: Shop.Repo))
    holders = nested(with, 2, :checkout_call)
    spawn_in(:checkout_call, once(with))
    {:deadlock, holders}
  end

  def db_with_deadline(_), do: {:deadlock, nested(connection(repo(pool_size: 1), 200_000), 1, :checkout_call)}

  def db_among_monitors(_),
    do: repo(pool_size: 1, name: Shop.Other) && among_monitors(connection(Shop.Other), :checkout_call)

  def db_through_a_task(_), do: with_task(connection(repo(pool_size: 1)), :checkout_call)

  def db_sandbox_allowed(_) do
    {pool, server} = {sandbox(2), :puppet.start()}
    owner = hold(owned(pool))
    :ok = DBConnection.Ownership.ownership_allow(pool, owner, server, [])
    go(owner, fn -> GenServer.call(server, {:do, once(connection(pool))}, :infinity) end)
    {:deadlock, [owner, stands_in(:checkout_call, server)]}
  end

  # The server wants a sandbox of its own, whose proxy waits for the only connection.
  def db_sandbox_exhausted(_) do
    {pool, server} = {sandbox(1), :puppet.start()}
    owner = go(hold(own(pool)), fn -> GenServer.call(server, {:do, once(own(pool))}, :infinity) end)
    {:monitors, [process: proxy]} = Process.info(stands_in(:checkout_call, server), :monitors)
    {:deadlock, [owner, server, stands_in(:checkout_call, proxy)]}
  end

  def db_slow(_) do
    with = connection(repo(pool_size: 2))
    beside_nested(hold(with), with, :checkout_call)
  end

  def db_connecting(_) do
    nested(connection(repo(pool_size: 2, gate: :atomics.new(1, []))), 1, :checkout_call)
    :quiet
  end

  def db_sandbox_slow(_) do
    {pool, server} = {sandbox(1), :puppet.start()}
    owner = hold(owned(pool))
    :ok = DBConnection.Ownership.ownership_allow(pool, owner, server, [])
    :puppet.tell(server, once(connection(pool)))
    stands_in(:checkout_call, server)
    {:ends_at, [owner]}
  end

  def db_connection_on_its_way(_), do: on_its_way(connection(repo(pool_size: 2)), :checkout_call)
end
