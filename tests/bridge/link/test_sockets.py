import contextlib
import socket
import sys
from time import perf_counter

import pytest

from bridge.link import unix, wire
from bridge.link.endpoints import private_endpoint, unix_address
from bridge.link.sockets import ControllerSocket, PlantSocket
from bridge.process.spinning import Spinner
from rt_core.errors import InputError, LinkError

PATIENCE_S = 20.0


@pytest.fixture(params=["ipc", "tcp", "unix"])
def endpoint(request):
    return private_endpoint(request.param)


def soon(call):
    deadline_s = perf_counter() + PATIENCE_S
    while not (answer := call()):
        assert perf_counter() < deadline_s
    return answer


def meet(plant, controller):
    soon(lambda: controller.send_when_connected(b"hello"))
    route, frame = plant.receive(perf_counter() + PATIENCE_S)
    assert frame == b"hello"
    return route


@pytest.mark.parametrize("spinner", [None, Spinner()])
def test_frames_pass_whole_and_in_order_to_their_own_peer(endpoint, spinner):
    with (
        ControllerSocket(endpoint) as first,
        PlantSocket(endpoint) as plant,
        ControllerSocket(endpoint) as second,
    ):
        plant.spinner = spinner
        routes = meet(plant, first), meet(plant, second)
        frames = [b"a", bytes(wire.MAX_MESSAGE_BYTES), b"c"]
        assert all(plant.send(routes[1], frame) for frame in frames)
        assert [soon(second.receive) for _ in frames] == frames
        assert not first.pending() and plant.receive(perf_counter() + 0.002) is None


def test_the_last_frame_outlives_the_plant_and_the_controller_finds_its_successor(endpoint):
    with ControllerSocket(endpoint) as controller:
        with PlantSocket(endpoint) as plant:
            route = meet(plant, controller)
            controller.send(b"never read")
            plant.send(route, b"end")
        assert soon(controller.receive) == b"end"
        soon(lambda: controller.receive() is None and not controller.connected())
        with PlantSocket(endpoint) as plant:
            soon(lambda: controller.send_when_connected(b"again"))
            soon(lambda: plant.receive(perf_counter() + PATIENCE_S)[1] == b"again")


def test_sending_never_blocks_and_tells_of_a_peer_that_has_gone(endpoint):
    with PlantSocket(endpoint) as plant:
        with ControllerSocket(endpoint) as controller:
            route = meet(plant, controller)
            assert not all(plant.send(route, bytes(10_000)) for _ in range(20_000))
        soon(lambda: not (plant.receive(0.0) or plant.send(route, b"ping")))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux connects a socket to itself")
def test_every_attempt_comes_from_one_port_that_is_not_the_plants():
    """Ports that Linux picks afresh would in the end hit the endpoint's own."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, sources = listener.getsockname()[1], set()
        listener.settimeout(PATIENCE_S)
        with ControllerSocket(f"tcp://127.0.0.1:{port}"):
            for _ in range(3):
                connection, source = listener.accept()
                connection.close()
                sources.add(source[1])
    assert len(sources) == 1 and port not in sources


def test_an_oversized_packet_is_refused_and_the_link_survives():
    endpoint = private_endpoint("unix")
    with PlantSocket(endpoint) as plant, ControllerSocket(endpoint) as controller:
        meet(plant, controller)
        assert controller.send(wire.encode("hello", padding=bytes(100_000)))
        with pytest.raises(wire.BadMessage, match="larger"):
            wire.decode(plant.receive(0.0)[1])
        meet(plant, controller)


def test_a_flood_does_not_crowd_out_the_controller_and_peers_are_bounded():
    endpoint = private_endpoint("unix")
    with contextlib.ExitStack() as stack:
        plant = stack.enter_context(PlantSocket(endpoint))
        flood, controller = (stack.enter_context(ControllerSocket(endpoint)) for _ in range(2))
        meet(plant, flood), meet(plant, controller)
        for _ in range(100):
            flood.send(b"noise")
        controller.send(b"command")
        assert b"command" in [plant.receive(0.0)[1] for _ in range(2)]
        while plant.receive(0.0):
            pass
        for _ in range(unix.MAX_PEERS - 1):
            last = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            last.connect(unix_address(endpoint))
            plant.receive(0.0)
        assert last.recv(1) == b""
        meet(plant, controller)


def test_a_unix_socket_has_the_permissions_of_an_ipc_one_and_takes_no_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with PlantSocket("ipc://a"), PlantSocket("unix://b"):
        assert (tmp_path / "a").stat().st_mode == (tmp_path / "b").stat().st_mode
        with pytest.raises(LinkError, match="not ipc://"):
            ControllerSocket("unix://a").connected()
    with pytest.raises(InputError, match="takes no keys"):
        PlantSocket("unix://b", keys=object())
