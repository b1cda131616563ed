defmodule Account do
  @moduledoc "Two accounts that pay each other at the same moment deadlock. One line makes them proxied servers."
  use GenServer
  alias :ddbridge, as: GenServer

  def open(name, balance), do: GenServer.start(__MODULE__, balance, name: name)
  def balance(account), do: GenServer.call(account, :balance)
  def pay(from, to, amount), do: GenServer.cast(from, {:pay, to, amount})

  @impl true
  def init(balance), do: {:ok, balance}

  @impl true
  def handle_call(:balance, _from, balance), do: {:reply, balance, balance}
  def handle_call({:deposit, amount}, _from, balance), do: {:reply, :ok, balance + amount}

  @impl true
  def handle_cast({:pay, to, amount}, balance) do
    # The fraud check.
    Process.sleep(200)
    :ok = GenServer.call(to, {:deposit, amount}, :infinity)
    {:noreply, balance - amount}
  end
end
