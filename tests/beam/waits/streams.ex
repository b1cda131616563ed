defmodule Streams do
  @moduledoc "Waits for several tasks at once, in the form that tests/beam/staging.py describes."

  def stuck do
    [:ordered, :unordered, :first_of_ordered, :supervised, :not_linked, :killed_in_time, :chained, :many_results] ++
      [:on_another_node, :busy_supervisor, :yield_many, :timed_yield_many] ++ with_limit([:all_within_limit])
  end

  def healthy do
    [:slow_stream, :one_can_end, :later_of_ordered, :other_stream, :slow_yield_many] ++ with_limit([:one_within_limit])
  end

  defp with_limit(scenes), do: if(Version.match?(System.version(), ">= 1.16.0"), do: scenes, else: [])

  # The server runs `fun` with a job that calls it back.
  defp inside(kind, fun) do
    server = :puppet.start()
    :puppet.tell(server, fn -> fun.(:scenes.ask(server)) end)
    [{server, kind}]
  end

  defp hang, do: &:puppet.hang/0
  defp options(more), do: more ++ [timeout: :infinity, max_concurrency: 3]
  defp stream(jobs, more \\ []), do: Task.async_stream(jobs, & &1.(), options(more))
  defp supervisor, do: elem(Task.Supervisor.start_link(), 1)
  defp start(jobs), do: Enum.map(jobs, &Task.async/1)

  def ordered(_), do: inside(:stream, &Enum.to_list(stream(List.duplicate(&1, 5))))
  def unordered(_), do: inside(:stream, &Stream.run(stream([fn -> :ok end, &1, &1], ordered: false)))
  def first_of_ordered(_), do: inside(:stream, &Enum.take(stream([&1, hang()]), 1))
  def killed_in_time(_), do: inside(:stream, &Stream.run(stream([&1], timeout: 600_000, on_timeout: :kill_task)))

  def supervised(_) do
    inside(:stream, &Stream.run(Task.Supervisor.async_stream(supervisor(), [&1], :erlang, :apply, [[]], options([]))))
  end

  def not_linked(_) do
    inside(:stream, fn ask ->
      Stream.run(Task.Supervisor.async_stream_nolink(supervisor(), [ask, ask], & &1.(), options(ordered: false)))
    end)
  end

  def on_another_node(peer) do
    far = :erpc.call(peer, fn -> tap(supervisor(), &Process.unlink/1) end)
    inside(:stream, &Stream.run(Task.Supervisor.async_stream(far, [&1, &1], fn f -> f.() end, options(ordered: false))))
  end

  def busy_supervisor(_) do
    inside(:stream, fn ask ->
      busy = supervisor()
      spawn(fn -> :sys.replace_state(busy, fn _ -> ask.() end, :infinity) end)
      :staging.until(fn -> Process.info(busy, :current_function) == {:current_function, {:gen, :do_call, 4}} end)
      Stream.run(Task.Supervisor.async_stream(busy, [1], & &1, options([])))
    end)
  end

  def chained(_) do
    inside(:stream, fn ask -> stream([fn -> ask end]) |> Stream.map(&elem(&1, 1)) |> stream() |> Stream.run() end)
  end

  # The results that wait for their turn are more than the VM prints of one slot.
  def many_results(_) do
    inside(:stream, &Stream.run(stream([&1 | List.duplicate(fn -> List.duplicate(:row, 3000) end, 50)])))
  end

  def yield_many(_), do: inside(:tasks, &Task.yield_many(start([fn -> :ok end, hang(), &1]), :infinity))
  def timed_yield_many(_), do: inside(:tasks, &Task.yield_many(start([&1]), 600_000))
  def all_within_limit(_), do: inside(:tasks, &Task.yield_many(start([&1, &1]), limit: 1, timeout: :infinity))

  def slow_stream(_), do: inside(:stream, fn _ -> Stream.run(stream([hang(), hang()])) end)
  def one_can_end(_), do: inside(:stream, &Enum.take(stream([&1, hang()], ordered: false), 1))
  def later_of_ordered(_), do: inside(:stream, &Enum.take(stream([hang(), &1]), 1))
  def slow_yield_many(_), do: inside(:tasks, fn _ -> Task.yield_many(start([hang()]), :infinity) end)
  def one_within_limit(_), do: inside(:tasks, &Task.yield_many(start([&1, hang()]), limit: 1, timeout: :infinity))

  # The outer stream has a task that calls back, but the server waits for the inner one.
  def other_stream(_) do
    inside(:stream, &Enum.find(stream([fn -> :ok end, &1]), fn _ -> Enum.to_list(stream([hang()])) end))
  end
end
