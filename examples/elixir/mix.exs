defmodule Bank.MixProject do
  use Mix.Project

  def project do
    # In your own project: {:ddbridge, git: "URL of this repository", sparse: "erlang_src"}
    [app: :bank, version: "1.0.0", deps: [{:ddbridge, path: "../../erlang_src"}]]
  end
end
