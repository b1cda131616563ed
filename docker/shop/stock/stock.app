%% Describes the stock application to OTP.
{application, stock, [
    {description, "The shop's warehouse"},
    {vsn, "1.0.0"},
    {modules, [stock, stock_app]},
    {registered, [stock, stock_sup]},
    {applications, [kernel, stdlib]},
    {mod, {stock_app, []}}
]}.
