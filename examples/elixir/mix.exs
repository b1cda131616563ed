defmodule Bank.MixProject do
  use Mix.Project

  def project do
    # This example depends on the copy of ddbridge that it comes with. In your own project, write
    # the dependency below instead. REPOSITORY_URL stands for the address from which you cloned
    # ddbridge; `git remote get-url origin` prints it.
    #   {:ddbridge, git: "REPOSITORY_URL", sparse: "erlang_src"}
    [app: :bank, version: "1.0.0", deps: [{:ddbridge, path: "../../erlang_src"}]]
  end
end
