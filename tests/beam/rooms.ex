defmodule Rooms do
  @moduledoc "Two servers that only a Registry names, and that call each other from deep inside OTP."
  use GenServer

  def deadlock do
    {:ok, registry} = Registry.start_link(keys: :unique, name: Rooms.Names)
    {:ok, topics} = Registry.start_link(keys: :duplicate, name: Rooms.Topics)
    {:ok, supervisor} = DynamicSupervisor.start_link(name: Rooms.Supervisor)
    Enum.each([registry, topics, supervisor], &Process.unlink/1)
    rooms = for key <- ["lobby", {:room, 7}], do: elem(DynamicSupervisor.start_child(supervisor, {Rooms, key}), 1)
    for {room, other} <- Enum.zip(rooms, Enum.reverse(rooms)), do: GenServer.cast(room, other)
    Enum.each(rooms, &send(&1, :go))
  end

  def start_link(key), do: GenServer.start_link(Rooms, "hunter2", name: {:via, Registry, {Rooms.Names, key}})
  def init(password), do: {:ok, password}

  def handle_cast(other, password) do
    receive do: (:go -> :ok)
    {:ok, _} = Registry.register(Rooms.Topics, "a topic, which is no name", nil)
    call = {GenServer, :call, [other, {:admit, password}, :infinity]}
    wrap = fn _, {m, f, a} -> {:timer, :tc, [:lists, :zipwith3, [&:erlang.apply/3, [m], [f], [a]]]} end
    {module, function, arguments} = Enum.reduce(1..6, call, wrap)
    apply(module, function, arguments)
    {:noreply, password}
  end
end
