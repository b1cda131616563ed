"""Small crash dumps, written by hand, that have one of each thing that the reader knows."""

import base64
import gzip

from bridge.term import Atom, ImproperList, Pid, Reference, encode

_SHOP, _DEPOT = Atom("shop@h"), Atom("depot@h")


def _external(term):
    data = encode(term)
    return b"E%X:%b" % (len(data), base64.b64encode(data))


def _summary(number, name, relations, queue):
    return (
        b"=proc:<0.%d.0>\nState: Waiting\nName: %b\nSpawned as: proc_lib:init_p/5\nSpawned by: <0.1.0>\n"
        b"Message queue length: %d\nLink list: [#Port<0.1>, <7.2.0>, %b]\nReductions: 9\n"
        b"Program counter: 0x1 (gen:do_call/4 + 776)\nInternal State: ACT_PRIO_NORMAL\n"
    ) % (number, name, queue, relations)


def _terms(number, own_call, handled_call, caller):
    return (
        b"=proc_dictionary:<0.%(n)d.0>\nH1060\n=proc_stack:<0.%(n)d.0>\ny0:N\ny1:H1000\n"
        b"0x2:SReturn addr 0x3 (gen_server:call/3 + 140)\ny0:A8:infinity\ny1:H9000\ny2:P<0.1.0>\ny3:SCatch 0x3 (m:f/0 + 1)\n"
        b"0x4:SReturn addr 0x5 (gen_server:try_handle_call/4 + 90)\n"
        b"0x6:SReturn addr 0x7 (gen_server:handle_msg/6 + 90)\ny0:H9000\ny1:H1010\ny2:H1040\n"
        b"=proc_heap:<0.%(n)d.0>\n1000:%(own)b\n1010:t2:P<0.%(caller)d.0>,H1020\n1020:lA5:alias|H1030\n1030:%(handled)b\n"
        b"1040:Mf1:H1048:H1050\n1048:t1:I-5\n1050:Mh2:2:H1020,H1058\n1058:Mn1:H1020\n1060:t2:AE:$process_label,H1070\n"
        b"1070:t5:H1078,H1080,H1088,H1090,p<0.1>\n1078:Yh2:YWI=\n1080:YcA000:1:2\n1088:Ys1078:0:1\n1090:B16#FFFFFFF\n"
        b"1098:t3:A9:$gen_call,H1010,N\n"
    ) % {
        b"n": number,
        b"own": _external(Reference(_SHOP, 1, (own_call, 0, 0))),
        b"handled": _external(Reference(_SHOP, 1, (handled_call, 0, 0))),
        b"caller": caller,
    }


_REMOTE_CALL = (
    Atom("$gen_call"),
    (Pid(_DEPOT, 2, 0, 5), ImproperList([Atom("alias")], Reference(_DEPOT, 5, (3, 0, 0)))),
    1,
)
DEADLOCKED = b"".join(
    [
        b'=erl_crash_dump:0.5\nMon Jan  1 10:00:00 2024\nSlogan: failed ({bad,["x"]})\nSystem version: Erlang/OTP 27 [x]\n',
        _summary(1, b"'a\\n'", b"{to,{b,'shop@h'},#Ref<0.0.0.1>}, {from,<7.2.0>,#Ref<7.0.0.3>}", 2),
        _summary(2, b"b", b"{to,<0.1.0>,#Ref<0.0.0.2>}", 0),
        b"=ets:<0.1.0>\nTable: global_pid_names\nObjects: 1\n=timer:<0.1.0>\nMessage: {timeout,#Ref<0.0.0.1>,x}\nTime left: 5\n",
        b"=node:'shop@h'\n=visible_node:7\nName: 'depot@h'\nCreation: 5\n=loaded_modules\n",
        b"=proc_messages:<0.1.0>\nH1098:N\nD1:A1:x%b:N\n" % _external(_REMOTE_CALL),
        _terms(1, 1, 2, 2).replace(b"try_handle_call", b"try_handle_cast"),
        _terms(2, 2, 1, 1),
        b"=literals\n9000:t2:A3:via,I1\n=binary:A000\n3:YWJj\n=atoms\n=end\n",
    ]
)
SEEDS = [
    DEADLOCKED,
    DEADLOCKED.replace(b"{b,'shop@h'}", b"<7.2.0>").replace(b"\n", b"\r\n"),
    gzip.compress(DEADLOCKED[:1500] + b"\n=abort:CRASH DUMP SIZE LIMIT REACHED\n"),
]
