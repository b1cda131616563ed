defmodule Orders do
  @moduledoc "Takes orders, and knows what each customer has spent. It knows nothing of ddbridge."
  use GenServer

  @stock {:stock, :stock@stock}

  @type customer :: String.t() | :guest

  @spec start_link(term()) :: GenServer.on_start()
  def start_link(_), do: GenServer.start_link(__MODULE__, %{}, name: __MODULE__)

  @doc "Reserves the goods, and returns their price in cents."
  @spec place(customer(), atom(), pos_integer()) :: {:ok, pos_integer()} | {:error, atom()}
  def place(customer, item, count) do
    GenServer.call(__MODULE__, {:place, customer, item, count}, :infinity)
  end

  @impl true
  def init(spent), do: {:ok, spent}

  @impl true
  def handle_call({:place, customer, item, count}, _from, spent) do
    case reserve(customer, item, count) do
      {:ok, cents} -> {:reply, {:ok, cents}, Map.update(spent, customer, cents, &(&1 + cents))}
      error -> {:reply, error, spent}
    end
  end

  def handle_call({:spent, customer}, _from, spent) do
    {:reply, Map.get(spent, customer, 0), spent}
  end

  defp reserve(customer, item, count) do
    GenServer.call(@stock, {:reserve, customer, item, count}, :infinity)
  catch
    :exit, _ -> {:error, :unavailable}
  end
end
